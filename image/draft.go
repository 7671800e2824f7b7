package image

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"runtime"
	"slices"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/klauspost/compress/gzip"

	"yoq/internal/inroot/tartree"
)

// mediaTypes is one family of types. An image keeps to that of its base.
type mediaTypes struct{ manifest, config, layer types.MediaType }

var (
	ociTypes    = mediaTypes{types.OCIManifestSchema1, types.OCIConfigJSON, types.OCILayer}
	dockerTypes = mediaTypes{types.DockerManifestSchema2, types.DockerConfigJSON, types.DockerLayer}
)

// A draft is an image being put together.
type draft struct {
	types  mediaTypes
	config *v1.ConfigFile
	layers []v1.Descriptor
	// unpacked is its only layer, if that has been done.
	unpacked *scratchLayer
}

func (l *Lease) newDraft(base *Digest) (*draft, error) {
	if base == nil {
		return &draft{types: ociTypes, config: &v1.ConfigFile{OS: "linux", Architecture: runtime.GOARCH}}, nil
	}
	img, err := l.Image(*base)
	if err != nil {
		return nil, err
	}
	m, err := l.manifest(*base)
	if err != nil {
		return nil, err
	}
	d := &draft{types: ociTypes, config: img.Config, layers: slices.Clone(m.Layers)}
	if m.MediaType == types.DockerManifestSchema2 {
		d.types = dockerTypes
	}
	if len(d.config.History) == 0 { // History is optional, but if present must cover every layer.
		d.config.History = make([]v1.History, len(d.layers))
	}
	return d, nil
}

func (d *draft) addLayer(dst *staged, pack func(io.Writer) error) error {
	diff := newDigester()
	blob, err := dst.add(d.types.layer, func(w io.Writer) error {
		buffered := bufio.NewWriterSize(w, 128<<10) // The compressor writes in crumbs.
		zw := gzip.NewWriter(buffered)
		if err := packBeside(pack, io.MultiWriter(zw, diff)); err != nil {
			return err
		}
		if err := zw.Close(); err != nil {
			return err
		}
		return buffered.Flush()
	})
	if err != nil {
		return err
	}
	d.layers = append(d.layers, blob)
	d.config.RootFS.DiffIDs = append(d.config.RootFS.DiffIDs, diff.digest())
	return nil
}

// packBeside lets pack read its next files while w works on the last.
func packBeside(pack func(io.Writer) error, w io.Writer) error {
	packInBulk := func(pipe io.Writer) error {
		buffered := bufio.NewWriterSize(pipe, 64<<10)
		return cmp.Or(pack(buffered), buffered.Flush())
	}
	return tartree.Pipe(packInBulk, func(pipe io.Reader) error {
		_, err := io.CopyBuffer(w, pipe, make([]byte, 64<<10))
		return err
	})
}

func (l *Lease) installDraft(ctx context.Context, src *staged, d *draft, writeConfig func(io.Writer) error) (*Image, error) {
	config, err := src.add(d.types.config, writeConfig)
	if err != nil {
		return nil, err
	}
	m, err := newManifest(d.types.manifest, config, d.layers)
	if err != nil {
		return nil, err
	}
	// The layer is unpacked from its archive, so that what runs here is what
	// would run elsewhere. It is the user's own, so no limit applies.
	in := l.newInstall("commit", src, src.scratch, limits{blob: noLimit, unpacked: noLimit}, Options{})
	in.unpacked = d.unpacked
	return in.run(ctx, m)
}
