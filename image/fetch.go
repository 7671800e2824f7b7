package image

import (
	"context"
	"io"

	v1 "github.com/google/go-containerregistry/pkg/v1"
)

// Fetch stores the image whose manifest has digest d. It opens only the blobs that the store lacks.
func (l *Lease) Fetch(ctx context.Context, d Digest, from Blobs, opts Options) (*Image, error) {
	m, err := from.manifest(ctx, d)
	if err != nil {
		return nil, err
	}
	limits, err := limitsFromEnv()
	if err != nil {
		return nil, err
	}
	t, err := l.store.newScratch()
	if err != nil {
		return nil, err
	}
	defer func() { _ = t.Close() }()
	img, err := l.newInstall("fetch", fetches{from, t}, t, limits, opts).run(ctx, m)
	return img, explainDiskError(err)
}

// fetches is a source that copies what is read into scratch space.
type fetches struct {
	from    Blobs
	scratch *scratch
}

func (fetches) abandon(error) {}

func (f fetches) open(ctx context.Context, blob v1.Descriptor) (io.ReadCloser, string, error) {
	file, err := f.scratch.create()
	if err != nil {
		return nil, "", err
	}
	r, err := f.from(ctx, blob.Digest)
	if err != nil {
		_ = file.Close()
		return nil, "", err
	}
	return &download{Reader: io.TeeReader(r, file), file: file, rest: r}, file.Name(), nil
}
