package textfile

import (
	"encoding/binary"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

func TestEveryEncodingReadsAlike(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := "A" + rapid.StringOf(rapid.SampledFrom([]rune("a=#\né漢😀"))).Draw(t, "text")
		text := strings.ReplaceAll(want, "\n", rapid.SampledFrom([]string{"\n", "\r\n", "\r"}).Draw(t, "line ending"))
		if rapid.Bool().Draw(t, "mark") {
			text = "\uFEFF" + text
		}
		data := []byte(text)
		if order := rapid.SampledFrom([]binary.ByteOrder{nil, binary.LittleEndian, binary.BigEndian}).Draw(t, "UTF-16"); order != nil {
			data, _ = binary.Append(nil, order, utf16.Encode([]rune(text)))
		}
		if got := Decode(data); got != want {
			t.Fatalf("%q read as %q, want %q", data, got, want)
		}
	})
}

func TestReadStopsAtTheLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte("1234"), 0o600); err != nil {
		t.Fatal(err)
	}
	if got, err := Read(path, 4); got != "1234" || err != nil {
		t.Errorf("at the limit: %q, %v", got, err)
	}
	if _, err := Read("/dev/zero", 4); err == nil || !strings.Contains(err.Error(), "limit of 4 bytes") {
		t.Errorf("an endless file: %v", err)
	}
}
