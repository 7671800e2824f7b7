package registry

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"unicode/utf16"
)

const maxTextSize = 4 << 20

// readText returns a file that a person wrote as UTF-8, without a byte order mark.
func readText(file string) ([]byte, error) {
	f, err := os.Open(file)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()

	data, err := io.ReadAll(io.LimitReader(f, maxTextSize+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxTextSize {
		return nil, fmt.Errorf("%s is larger than %d MiB; is it the right file?", file, maxTextSize>>20)
	}
	switch {
	case len(data) < 2:
	case string(data[:2]) == "\xff\xfe", data[1] == 0:
		data = decodeUTF16(data, binary.LittleEndian)
	case string(data[:2]) == "\xfe\xff", data[0] == 0:
		data = decodeUTF16(data, binary.BigEndian)
	}
	return bytes.TrimPrefix(data, []byte("\ufeff")), nil
}

func decodeUTF16(data []byte, order binary.ByteOrder) []byte {
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	return []byte(string(utf16.Decode(units)))
}
