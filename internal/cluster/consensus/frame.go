package consensus

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
)

func writeFrame(w io.Writer, data []byte) error {
	_, err := w.Write(append(binary.BigEndian.AppendUint32(make([]byte, 0, 4+len(data)), uint32(len(data))), data...))
	return err
}

func readFrame(r io.Reader, limit uint32) ([]byte, error) {
	var size uint32
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return nil, err
	} else if size > limit {
		return nil, fmt.Errorf("a frame has %d bytes, and the limit is %d", size, limit)
	}
	data := make([]byte, size)
	_, err := io.ReadFull(r, data)
	return data, err
}

func writeGreeting(w io.Writer, g greeting) error {
	data, err := json.Marshal(g)
	if err != nil {
		return err
	}
	return writeFrame(w, data)
}

func readGreeting(r io.Reader) (g greeting, err error) {
	data, err := readFrame(r, maxGreeting)
	if err == nil {
		err = json.Unmarshal(data, &g)
	}
	return g, err
}
