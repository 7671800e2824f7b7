package image

import (
	"context"
	"fmt"
	"io"
	"os"

	v1 "github.com/google/go-containerregistry/pkg/v1"
)

// Blobs opens content by its digest. What it returns is verified by the reader.
type Blobs func(context.Context, Digest) (io.ReadCloser, error)

// Outline is an image apart from its layers' content.
type Outline struct {
	Digest Digest
	Config *v1.ConfigFile
	// Blobs are all that it consists of, the manifest last.
	Blobs []Digest
}

func (open Blobs) document(ctx context.Context, d Digest) ([]byte, error) {
	r, err := open(ctx, d)
	if err != nil {
		return nil, err
	}
	defer func() { _ = r.Close() }()
	raw, err := io.ReadAll(io.LimitReader(r, maxJSONSize+1))
	if err != nil {
		return nil, err
	}
	return raw, verify(digestOf(raw), d)
}

func (open Blobs) manifest(ctx context.Context, d Digest) (*manifest, error) {
	m, err := fetchManifest(d, func(d Digest) ([]byte, error) { return open.document(ctx, d) })
	if err == nil && m.isIndex() {
		err = fmt.Errorf("%s is an index; give the digest of one platform's image", d)
	}
	return m, err
}

// Outline reads the image whose manifest has digest d.
func (open Blobs) Outline(ctx context.Context, d Digest) (Outline, error) {
	m, err := open.manifest(ctx, d)
	if err != nil {
		return Outline{}, err
	}
	return open.outline(ctx, m)
}

func (open Blobs) outline(ctx context.Context, m *manifest) (Outline, error) {
	raw, err := open.document(ctx, m.Config.Digest)
	if err != nil {
		return Outline{}, fmt.Errorf("config: %w", err)
	}
	o := Outline{Digest: m.digest}
	for _, blob := range append(m.blobs(), m.descriptor()) {
		o.Blobs = append(o.Blobs, blob.Digest)
	}
	o.Config, err = parseConfig(raw, m)
	return o, err
}

// OpenBlob is the store's [Blobs]. The reader is an [os.File].
func (l *Lease) OpenBlob(_ context.Context, d Digest) (io.ReadCloser, error) {
	if err := checkDigest(d); err != nil {
		return nil, err
	}
	if err := l.pin(d); err != nil {
		return nil, err
	}
	return os.Open(l.store.path(blobArea, d.Hex))
}
