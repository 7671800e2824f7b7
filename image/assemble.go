package image

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"golang.org/x/sync/errgroup"

	"yoq/internal/compress"
	"yoq/internal/inroot/tartree"
)

// A LayerRef names a layer by a stored image that has it.
type LayerRef struct {
	Image Digest `json:"image"`
	Index int    `json:"index"` // 0 is the bottom.
}

// AddLayer stores the tar stream that pack writes, as an image of that one layer.
func (l *Lease) AddLayer(ctx context.Context, pack func(io.Writer) error) (*Image, error) {
	src, err := l.store.newStaged()
	if err != nil {
		return nil, err
	}
	defer func() { _ = src.Close() }()

	d := &draft{types: ociTypes, config: &v1.ConfigFile{OS: "linux", Architecture: runtime.GOARCH, RootFS: v1.RootFS{Type: "layers"}}}
	// One core unpacks the stream while another compresses it.
	r, w := io.Pipe()
	var unpacking errgroup.Group
	unpacking.Go(func() error {
		ahead := compress.ReadAhead(r)
		noLower := func() ([]string, error) { return nil, nil }
		layer, err := src.scratch.unpack(ctx, ahead, tartree.LayerOptions{Limit: noLimit, Lower: noLower})
		if err == nil {
			d.unpacked = &layer
			_, err = io.Copy(io.Discard, ahead)
		}
		_ = r.CloseWithError(err) // First, as the next waits for a read in progress.
		_ = ahead.Close()
		return err
	})
	err = d.addLayer(src, func(blob io.Writer) error {
		buffered := bufio.NewWriterSize(w, 64<<10)
		return cmp.Or(pack(io.MultiWriter(buffered, blob)), buffered.Flush())
	})
	_ = w.CloseWithError(err)
	if err := cmp.Or(err, unpacking.Wait()); err != nil {
		return nil, explainDiskError(err)
	}
	img, err := l.installDraft(ctx, src, d, func(w io.Writer) error { return json.NewEncoder(w).Encode(d.config) })
	return img, explainDiskError(err)
}

// Assemble stores an OCI image made of layers that the store has. config is
// kept byte for byte, and must list their diff IDs.
func (l *Lease) Assemble(ctx context.Context, config []byte, layers []LayerRef) (*Image, error) {
	if len(layers) > maxLayers {
		return nil, fmt.Errorf("%d layers are more than the %d that overlayfs can stack; join some steps", len(layers), maxLayers)
	}
	d := &draft{types: ociTypes}
	for _, ref := range layers {
		blob, err := l.describeLayer(ref)
		if err != nil {
			return nil, err
		}
		switch blob.MediaType {
		case types.DockerLayer:
			blob.MediaType = types.OCILayer
		case types.DockerUncompressedLayer:
			blob.MediaType = types.OCIUncompressedLayer
		}
		d.layers = append(d.layers, blob)
	}
	src, err := l.store.newStaged()
	if err != nil {
		return nil, err
	}
	defer func() { _ = src.Close() }()

	img, err := l.installDraft(ctx, src, d, func(w io.Writer) error {
		_, err := w.Write(config)
		return err
	})
	return img, explainDiskError(err)
}

func (l *Lease) describeLayer(ref LayerRef) (v1.Descriptor, error) {
	m, err := l.manifest(ref.Image)
	if err != nil {
		return v1.Descriptor{}, err
	}
	if ref.Index < 0 || ref.Index >= len(m.Layers) {
		return v1.Descriptor{}, fmt.Errorf("image %s has no layer %d", short(ref.Image), ref.Index)
	}
	return m.Layers[ref.Index], nil
}

// ReadLayer passes read a layer's tar stream.
func (l *Lease) ReadLayer(ref LayerRef, read func(io.Reader) error) error {
	blob, err := l.describeLayer(ref)
	if err != nil {
		return err
	}
	f, err := os.Open(l.store.path(blobArea, blob.Digest.Hex))
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()

	r, err := compress.NewReader(f)
	if err != nil {
		return err
	}
	return errors.Join(read(r), r.Close())
}

// RawConfig returns an image's config as it is stored, with the keys that
// [Image.Config] has no field for.
func (l *Lease) RawConfig(img *Image) ([]byte, error) { return l.store.readBlob(img.ConfigDigest) }
