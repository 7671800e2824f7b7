package image

import (
	"fmt"

	v1 "github.com/google/go-containerregistry/pkg/v1"
)

// Options adjusts a transfer. The zero value is ready to use. Registry settings
// and limits come from the environment; docs/images.md lists them.
type Options struct {
	// Platform chooses from a multi-platform image, as in "linux/arm64" or
	// "linux/arm/v7". Empty means the host's.
	Platform string
	// Progress is told how each layer is doing, from many goroutines at once.
	Progress func(Progress)
	// Warn is told, one line at a time, of trouble that did not stop the
	// transfer. It may be called from many goroutines at once.
	Warn func(message string)
}

// Progress describes one layer of a transfer.
type Progress struct {
	Layer       Digest
	Done, Total int64 // Bytes of the blob, as compressed.
	State       State
}

// State is how far a layer has come. Each is first reported as Waiting, in the
// image's order. Unless the transfer fails, it ends as Complete or Exists.
type State int

// The states of a layer.
const (
	Waiting State = iota
	Transferring
	Complete
	Exists // The destination already had it.
)

func (o Options) report(blob v1.Descriptor, state State, done int64) {
	if o.Progress != nil {
		o.Progress(Progress{Layer: blob.Digest, Done: done, Total: blob.Size, State: state})
	}
}

func (o Options) warnf(format string, args ...any) {
	if o.Warn != nil {
		o.Warn(fmt.Sprintf(format, args...))
	}
}
