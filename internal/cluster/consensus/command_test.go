package consensus

import (
	"bytes"
	"slices"
	"testing"
)

func FuzzCommand(f *testing.F) {
	f.Add([]byte("\x01\x03a/b\x02{}\x03a/c\x00"))
	f.Add([]byte("\x01\x03a/b\x05{"))
	f.Fuzz(func(t *testing.T, data []byte) {
		changes, err := decode(data)
		if err != nil {
			return
		}
		again, err := decode(encode(changes))
		if err != nil || !slices.EqualFunc(changes, again, func(a, b Change) bool { return a.Key == b.Key && bytes.Equal(a.Value, b.Value) }) {
			t.Errorf("%q came back as %q (%v)", changes, again, err)
		}
	})
}

func TestFirstFormat(t *testing.T) {
	var m Map
	if err := m.apply([]byte("\x01\x03a/b\x02{}\x03a/c\x011\x03a/c\x00")); err != nil || string(m.Get("a/b")) != "{}" || len(m.Table("a")) != 1 {
		t.Errorf("the table is %q (%v)", m.Table("a"), err)
	}
}
