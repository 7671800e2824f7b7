package tartree

import "io"

// Pipe passes read the stream that write produces. It returns read's error, which is write's if that came first.
func Pipe(write func(io.Writer) error, read func(io.Reader) error) error {
	r, w := io.Pipe()
	written := make(chan struct{})
	go func() {
		defer close(written)
		_ = w.CloseWithError(write(w))
	}()
	err := read(r)
	if err == nil { // A reader of tar stops at the end mark.
		_, err = io.Copy(io.Discard, r)
	}
	_ = r.Close()
	<-written
	return err
}
