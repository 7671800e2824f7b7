package consensus

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
)

// format is the first byte of a command, which is one entry of the log. Each key
// and value follows its length, as a varint. A snapshot is a command that sets every key.
const format = 1

func encode(changes []Change) []byte {
	size := 1
	for _, c := range changes {
		size += protowire.SizeBytes(len(c.Key)) + protowire.SizeBytes(len(c.Value))
	}
	data := append(make([]byte, 0, size), format)
	for _, c := range changes {
		data = protowire.AppendBytes(protowire.AppendString(data, c.Key), c.Value)
	}
	return data
}

var errCutShort = errors.New("it is cut short; " + replaceServer)

func decode(data []byte) (changes []Change, _ error) {
	if len(data) == 0 {
		return nil, errCutShort
	} else if data[0] != format {
		return nil, fmt.Errorf("it has format %d, and this yoq knows up to %d; upgrade yoq", data[0], format)
	}
	for data = data[1:]; len(data) > 0; {
		key, n := protowire.ConsumeString(data)
		value, m := protowire.ConsumeBytes(data[max(n, 0):])
		if n < 0 || m < 0 {
			return nil, errCutShort
		}
		// The copy lets a snapshot be freed while some of its values live.
		changes = append(changes, Change{key, json.RawMessage(bytes.Clone(value))})
		data = data[n+m:]
	}
	return changes, nil
}
