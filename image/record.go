package image

import (
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
)

// A record is written last when an image is stored, and removed first. It tells
// what the image needs, and spares each run from parsing the manifest. On disk
// it is one line for each field, as JSON would slow every launch.
type record struct {
	config string
	blobs  []string // Of the layers.
	layers []string // Their keys, bottom first.
	hidden int      // How many of them an opaque layer covers.
	size   int64
}

func (r *record) encode() []byte {
	return fmt.Appendf(nil, "%s\n%s\n%s\n%d\n%d\n", r.config, strings.Join(r.blobs, " "), strings.Join(r.layers, " "), r.hidden, r.size)
}

// readRecord takes a damaged record for a missing one, so that storing the
// image again mends it.
func (s *Store) readRecord(name string) (*record, error) {
	raw, err := os.ReadFile(s.path(imageArea, name))
	if err != nil {
		return nil, err
	}
	lines := strings.Split(string(raw), "\n")
	if len(lines) != 6 {
		return nil, fs.ErrNotExist
	}
	r := &record{config: lines[0], blobs: strings.Fields(lines[1]), layers: strings.Fields(lines[2])}
	if r.hidden, err = strconv.Atoi(lines[3]); err != nil || r.hidden < 0 || r.hidden > len(r.layers) {
		return nil, fs.ErrNotExist
	}
	if r.size, err = strconv.ParseInt(lines[4], 10, 64); err != nil {
		return nil, fs.ErrNotExist
	}
	return r, nil
}
