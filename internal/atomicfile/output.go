package atomicfile

import (
	"cmp"
	"context"
	"io"
	"os"
)

// Output is [Replace] for a path that the user has given, where - is stdout.
// When ctx ends, it stops waiting for a pipe's reader.
func Output(ctx context.Context, path string, write func(io.Writer) error) error {
	if path != "-" && !isSpecial(path) {
		return Replace(path, write)
	}
	// Nothing can cancel a blocking open or write, so a goroutine does those, and may be left behind.
	from, to := io.Pipe()
	copied := make(chan error, 1)
	go func() {
		err := copyTo(path, from)
		from.CloseWithError(err)
		copied <- err
	}()
	defer context.AfterFunc(ctx, func() { from.CloseWithError(context.Cause(ctx)) })()
	err := write(to)
	to.CloseWithError(err)
	select {
	case copyErr := <-copied:
		return cmp.Or(err, copyErr)
	case <-ctx.Done():
		return cmp.Or(err, context.Cause(ctx))
	}
}

func copyTo(path string, from io.Reader) error {
	write := func(w io.Writer) error {
		_, err := io.Copy(w, from)
		return err
	}
	if path == "-" {
		return write(os.Stdout)
	}
	return Replace(path, write)
}
