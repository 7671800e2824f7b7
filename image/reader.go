package image

import (
	"context"
	"errors"
	"fmt"
	"io"

	v1 "github.com/google/go-containerregistry/pkg/v1"
)

// A blobReader ends with an error, not io.EOF, unless it has read the blob that
// was described. An error is final: every later read repeats it.
type blobReader struct {
	r        io.Reader
	want     v1.Descriptor
	got      *digester
	progress func(done int64)
	err      error
}

func newBlobReader(r io.Reader, want v1.Descriptor, progress func(done int64)) *blobReader {
	return &blobReader{r: io.LimitReader(r, want.Size+1), want: want, got: newDigester(), progress: progress}
}

func (b *blobReader) Read(p []byte) (n int, _ error) {
	if b.err != nil {
		return 0, b.err
	}
	n, b.err = b.r.Read(p)
	_, _ = b.got.Write(p[:n])
	if n > 0 && b.progress != nil {
		b.progress(b.got.size)
	}
	if errors.Is(b.err, io.EOF) {
		if err := verify(b.got.digest(), b.want.Digest); err != nil {
			b.err = err
		} else if b.got.size != b.want.Size {
			b.err = fmt.Errorf("%w: expected %d bytes but got %d; the manifest is wrong", errMismatch, b.want.Size, b.got.size)
		}
	}
	return n, b.err
}

// A cappedReader fails once more has been read than allowed returns.
type cappedReader struct {
	r       io.Reader
	allowed func() int64
	read    int64
}

func (c *cappedReader) Read(p []byte) (int, error) {
	n, err := c.r.Read(p)
	c.read += int64(n)
	if c.read > c.allowed() {
		return 0, bombError(c.allowed())
	}
	return n, err
}

// A meter counts what is read, and stops when its context ends.
type meter struct {
	ctx  context.Context
	r    io.Reader
	read int64
}

func (m *meter) Read(p []byte) (int, error) {
	if m.ctx.Err() != nil {
		return 0, context.Cause(m.ctx)
	}
	n, err := m.r.Read(p)
	m.read += int64(n)
	return n, err
}
