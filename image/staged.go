package image

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"
)

// staged is the source for load and commit: blobs written to scratch space.
type staged struct {
	scratch *scratch
	paths   map[Digest]string
}

func (s *Store) newStaged() (*staged, error) {
	t, err := s.newScratch()
	return &staged{scratch: t, paths: map[Digest]string{}}, err
}

func (s *staged) Close() error { return s.scratch.Close() }

func (s *staged) open(_ context.Context, blob v1.Descriptor) (io.ReadCloser, string, error) {
	path, ok := s.paths[blob.Digest]
	if !ok {
		return nil, "", fmt.Errorf("blob %s is missing or corrupt", blob.Digest)
	}
	f, err := os.Open(path)
	return f, path, err
}

func (*staged) abandon(error) {}

// add stages what write produces.
func (s *staged) add(mediaType types.MediaType, write func(io.Writer) error) (v1.Descriptor, error) {
	f, err := s.scratch.create()
	if err != nil {
		return v1.Descriptor{}, err
	}
	sum := newDigester()
	if err := errors.Join(write(io.MultiWriter(f, sum)), f.Close()); err != nil {
		return v1.Descriptor{}, err
	}
	s.paths[sum.digest()] = f.Name()
	return v1.Descriptor{MediaType: mediaType, Size: sum.size, Digest: sum.digest()}, nil
}

// newManifest describes an image that came without one.
func newManifest(mediaType types.MediaType, config v1.Descriptor, layers []v1.Descriptor) (*manifest, error) {
	raw, err := json.Marshal(v1.Manifest{
		SchemaVersion: 2, MediaType: mediaType, Config: config,
		Layers: append([]v1.Descriptor{}, layers...), // Never null.
	})
	if err != nil {
		return nil, err
	}
	return parseManifest(raw)
}
