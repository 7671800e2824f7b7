package s3

import (
	"io"
	"sync"
)

type streamBuffer [128 << 10]byte

var buffers sync.Pool

// stream copies in pieces that are large enough to make system calls cheap.
func stream(to io.Writer, from io.Reader) (int64, error) {
	buffer, ok := buffers.Get().(*streamBuffer)
	if !ok {
		buffer = new(streamBuffer)
	}
	defer buffers.Put(buffer)
	return io.CopyBuffer(struct{ io.Writer }{to}, from, buffer[:]) // ReadFrom would use its own.
}
