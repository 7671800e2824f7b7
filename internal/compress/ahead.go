package compress

import "io"

const (
	aheadBuffers    = 4
	aheadBufferSize = 256 << 10
)

// ReadAhead reads r on another goroutine, so that decompressing overlaps with
// using the result. Close waits for a read in progress; r is then free again.
func ReadAhead(r io.Reader) io.ReadCloser {
	a := &ahead{
		full: make(chan []byte, aheadBuffers),
		free: make(chan []byte, aheadBuffers),
		stop: make(chan struct{}),
	}
	for range aheadBuffers {
		a.free <- nil // A short stream needs only one.
	}
	go a.fill(r)
	return a
}

type ahead struct {
	full, free chan []byte
	stop       chan struct{}
	err        error // Set before full is closed.

	buf, unread []byte
}

func (a *ahead) fill(r io.Reader) {
	defer close(a.full)
	for a.err == nil {
		select {
		case <-a.stop:
			a.err = io.ErrClosedPipe
		case buf := <-a.free:
			if buf == nil {
				buf = make([]byte, aheadBufferSize)
			}
			// Not io.ReadFull, which makes a short stream look like a cut one.
			filled := 0
			for filled < len(buf) && a.err == nil {
				var n int
				n, a.err = r.Read(buf[filled:])
				filled += n
			}
			a.full <- buf[:filled]
		}
	}
}

func (a *ahead) Read(p []byte) (int, error) {
	for len(a.unread) == 0 {
		if a.buf != nil {
			a.free <- a.buf[:cap(a.buf)]
		}
		var ok bool
		if a.buf, ok = <-a.full; !ok {
			return 0, a.err
		}
		a.unread = a.buf
	}
	n := copy(p, a.unread)
	a.unread = a.unread[n:]
	return n, nil
}

func (a *ahead) Close() error {
	close(a.stop)
	for range a.full {
	}
	return nil
}
