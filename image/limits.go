package image

import (
	"fmt"
	"os"
	"strings"

	"yoq/internal/inroot/tartree"
	"yoq/internal/size"
)

const (
	// maxJSONSize bounds manifests, indexes and configs, which are held in memory.
	maxJSONSize = 10 << 20
	// maxJSONItems bounds what they decode to: "{}," is three bytes of text but
	// some 150 of descriptor.
	maxJSONItems = 100_000
	// maxLayers is the most that overlayfs can stack.
	maxLayers = 500
	// parallelism is how many layers move at once.
	parallelism = 6

	blobLimitVariable     = "YOQ_MAX_BLOB_SIZE"
	unpackedLimitVariable = "YOQ_MAX_UNPACKED_SIZE"

	// noLimit is beyond any disk, yet safe to add to.
	noLimit = 1 << 60
)

// limits bounds what a stranger's image may write to disk.
type limits struct {
	blob     int64
	unpacked int64 // Of one layer. If zero, it depends on the blob's size.
	// If not zero, the size of the archive that the blobs came in. None counts
	// as larger, or compressing twice would square the ratio.
	archive int64
}

func limitsFromEnv() (l limits, err error) {
	if l.blob, err = sizeFromEnv(blobLimitVariable, 64<<30); err != nil {
		return l, err
	}
	l.unpacked, err = sizeFromEnv(unpackedLimitVariable, 0)
	return l, err
}

func (l limits) checkBlob(size int64) error {
	if size > l.blob {
		return fmt.Errorf("its %d bytes exceed the limit of %d; raise %s to allow it", size, l.blob, blobLimitVariable)
	}
	return nil
}

// unpackedFor returns what a blob may expand to. Real layers grow three- to
// tenfold and bombs a thousandfold, but a small layer may be mostly zeros.
func (l limits) unpackedFor(blobSize int64) int64 {
	const floor, ratio = 1 << 30, 100
	if l.unpacked > 0 {
		return l.unpacked
	}
	if l.archive > 0 {
		blobSize = min(blobSize, l.archive)
	}
	return max(floor, ratio*min(blobSize, noLimit/ratio))
}

func bombError(limit int64) error {
	return fmt.Errorf("%w of %d bytes, like a decompression bomb; if you trust it, raise %s", tartree.ErrTooLarge, limit, unpackedLimitVariable)
}

// sizeFromEnv reads a size such as 512m or 100GiB. Units are powers of 1024.
func sizeFromEnv(variable string, fallback int64) (int64, error) {
	value := strings.TrimSpace(os.Getenv(variable))
	if value == "" {
		return fallback, nil
	}
	n, err := size.ParseUpTo(value, noLimit)
	if err != nil || n == 0 {
		return 0, fmt.Errorf("%s=%q is not a size; write one such as 512m or 100g", variable, value)
	}
	return n, nil
}
