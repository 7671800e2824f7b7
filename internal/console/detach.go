package console

import (
	"errors"
	"io"
)

// The keys that detach from a terminal, as in Docker.
const (
	ctrlP = 'P' - '@'
	ctrlQ = 'Q' - '@'
)

var errDetach = errors.New("detached")

// detachReader ends with errDetach at Ctrl-P Ctrl-Q. It holds a Ctrl-P back
// until the next key shows what it was for.
type detachReader struct {
	r    io.Reader
	held bool
}

// Read needs room for two bytes.
func (d *detachReader) Read(p []byte) (int, error) {
	n, err := d.r.Read(p[1:]) // p[0] is for a key held back
	out := p[:0]
	for _, key := range p[1 : 1+n] {
		if d.held && key == ctrlQ {
			return len(out), errDetach
		}
		if d.held {
			out = append(out, ctrlP)
		}
		if d.held = key == ctrlP; !d.held {
			out = append(out, key)
		}
	}
	return len(out), err
}
