package image

import (
	"context"
	"errors"
	"io"
	"os"
	"sync"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/image/internal/registry"
	"yoq/internal/inroot/tartree"
)

// downloads is the source for a pull. It keeps what arrives in the partial area,
// where the next pull finds it if this one is cut short. The install's claims
// make it the only writer of those files.
type downloads struct {
	store  *Store
	client *registry.Client

	mu      sync.Mutex
	paths   []string
	resumed bool
	// spoilt is set if a failure may be due to an earlier pull's files. They
	// were never synced, so a power cut can leave anything in them.
	spoilt bool
}

func (d *downloads) open(ctx context.Context, blob v1.Descriptor) (io.ReadCloser, string, error) {
	path := d.store.path(partialArea, blob.Digest.Hex)
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, "", err
	}
	have, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, "", errors.Join(err, f.Close())
	}
	d.mu.Lock()
	d.paths = append(d.paths, path)
	d.resumed = d.resumed || have > 0
	d.mu.Unlock()

	rest := d.client.Blob(ctx, blob, have)
	return &download{Reader: io.MultiReader(io.NewSectionReader(f, 0, have), io.TeeReader(rest, f)), file: f, rest: rest}, path, nil
}

// abandon keeps the files unless they are wrong, unwanted, or fill the disk.
func (d *downloads) abandon(cause error) {
	wrong := errors.Is(cause, errMismatch)
	d.spoilt = wrong && d.resumed
	for _, path := range d.paths {
		info, err := os.Stat(path)
		if err == nil && (info.Size() == 0 || wrong || diskFull(cause) || errors.Is(cause, tartree.ErrTooLarge)) {
			_ = os.Remove(path) // If not now, then by Collect.
		}
	}
}

// A download reads what its file has, then the rest while appending it.
type download struct {
	io.Reader
	file *os.File
	rest io.Closer
}

func (d *download) Close() error { return errors.Join(d.rest.Close(), d.file.Close()) }
