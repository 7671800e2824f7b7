// Package compress reads gzip, zstd and plain streams alike, in bounded memory.
//
// It goes by a stream's first bytes, since media types are often wrong and
// archives carry none.
package compress

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

// A Format is a kind of compression.
type Format int

// The formats that [Detect] tells apart.
const (
	None Format = iota
	Gzip
	Zstd
	Bzip2
	Xz
)

// MagicSize is how many leading bytes [Detect] needs.
const MagicSize = 10

// Detect names the compression of the stream that starts with head.
func Detect(head []byte) Format {
	switch {
	case bytes.HasPrefix(head, []byte("\x1f\x8b\x08")):
		return Gzip
	case bytes.HasPrefix(head, []byte("\x28\xb5\x2f\xfd")):
		return Zstd
	case len(head) >= 4 && head[0]&0xf0 == 0x50 && string(head[1:4]) == "\x2a\x4d\x18": // A skippable frame.
		return Zstd
	case len(head) >= 10 && string(head[:3]) == "BZh" && string(head[4:10]) == "1AY&SY":
		return Bzip2
	case bytes.HasPrefix(head, []byte("\xfd7zXZ\x00")):
		return Xz
	}
	return None
}

// maxWindow bounds the memory that a zstd stream may ask for. It is the zstd
// program's own default limit.
const maxWindow = 128 << 20

// NewReader returns the decompressed content of r.
func NewReader(r io.Reader) (io.ReadCloser, error) {
	br := bufio.NewReaderSize(r, 128<<10)
	head, err := br.Peek(MagicSize)
	if err != nil && err != io.EOF {
		return nil, err
	}
	switch Detect(head) {
	case Gzip:
		return gzip.NewReader(br)
	case Zstd:
		d, err := zstd.NewReader(br, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
		if err != nil {
			return nil, err
		}
		return d.IOReadCloser(), nil
	case Bzip2:
		return io.NopCloser(bzip2.NewReader(br)), nil
	case Xz:
		return nil, errors.New("xz compression is not supported; decompress it with xz -d first")
	}
	return io.NopCloser(br), nil
}
