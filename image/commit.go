package image

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"runtime"
	"slices"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/klauspost/compress/gzip"

	"yoq/internal/inroot/tartree"
)

// Commit makes a new image of base, or of nothing if base is nil, with one more
// layer: upperDir, an overlayfs upper directory or a plain tree, less the
// absolute paths in exclude. If upperDir is empty, only the config changes.
//
// If edit is not nil it may change the config, except for its list of layers.
// By then the config has the current time, and a last history entry to fill in.
func (l *Lease) Commit(ctx context.Context, base *Digest, upperDir string, edit func(*v1.ConfigFile), exclude ...string) (*Image, error) {
	img, err := l.commit(ctx, base, upperDir, edit, exclude)
	if err != nil {
		return nil, fmt.Errorf("commit: %w", explainDiskError(err))
	}
	return img, nil
}

func (l *Lease) commit(ctx context.Context, base *Digest, upperDir string, edit func(*v1.ConfigFile), exclude []string) (*Image, error) {
	d, err := l.newDraft(base)
	if err != nil {
		return nil, err
	}
	src, err := l.store.newStaged()
	if err != nil {
		return nil, err
	}
	defer func() { _ = src.Close() }()

	if upperDir != "" {
		if err := d.addLayer(src, func(w io.Writer) error { return tartree.PackLayer(ctx, w, upperDir, exclude) }); err != nil {
			return nil, err
		}
	}
	d.config.Created = v1.Time{Time: time.Now().UTC()}
	d.config.History = append(d.config.History, v1.History{Created: d.config.Created, EmptyLayer: upperDir == ""})
	diffIDs := append([]Digest{}, d.config.RootFS.DiffIDs...)
	if edit != nil {
		edit(d.config)
	}
	d.config.RootFS = v1.RootFS{Type: "layers", DiffIDs: diffIDs}

	return l.installDraft(ctx, src, d, func(w io.Writer) error { return json.NewEncoder(w).Encode(d.config) })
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
		if err := pack(io.MultiWriter(zw, diff)); err != nil {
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
