package build

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	dockerspec "github.com/moby/docker-image-spec/specs-go/v1"
	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"yoq/build/internal/changes"
	"yoq/build/internal/inputs"
	"yoq/image"
	"yoq/internal/inroot/tartree"
	"yoq/internal/tree"
)

// snapshot is an image in the making.
type snapshot struct {
	config dockerspec.DockerOCIImage
	args   map[string]string // which a stage that starts from this one inherits
	// fed maps a cache mount to the key of the steps that have written to it.
	// They may change no file, and yet hand their work to a later step there.
	fed    map[string]string
	layers []image.LayerRef
	dirs   []string // for overlayfs, bottom first

	// The files are those of an image, which its diff IDs pin, and what the
	// build has changed of them. So the base is never read just to key a step.
	base    *tree.Tree
	baseID  inputs.Item
	changed func() (inputs.List, error)
}

func emptySnapshot(platform string) (*snapshot, error) {
	p, err := parsePlatform(platform)
	s := &snapshot{base: tree.Layers(), changed: func() (inputs.List, error) { return nil, nil }}
	s.config.Platform = ocispec.Platform{OS: p.OS, Architecture: p.Architecture, Variant: p.Variant}
	s.config.RootFS = ocispec.RootFS{Type: "layers", DiffIDs: []digest.Digest{}}
	s.baseID = inputs.NewSetting("the base image")
	return s, err
}

func snapshotOf(lease *image.Lease, img *image.Image) (*snapshot, error) {
	s, _ := emptySnapshot("")
	raw, err := lease.RawConfig(img)
	if err == nil {
		err = json.Unmarshal(raw, &s.config)
	}
	var diffIDs []string
	for i, id := range img.Config.RootFS.DiffIDs {
		s.layers = append(s.layers, image.LayerRef{Image: img.Digest, Index: i})
		diffIDs = append(diffIDs, id.String())
	}
	if len(s.config.History) == 0 { // It is optional, but if present must cover every layer.
		s.config.History = make([]ocispec.History, len(s.layers))
	}
	s.dirs, s.base = img.LayerDirs, tree.Layers(img.LayerDirs...)
	s.baseID = inputs.NewSetting("the base image", diffIDs...)
	return s, err
}

// clone returns a copy that can be changed.
func (s *snapshot) clone() (*snapshot, error) {
	c := *s
	c.args, c.layers, c.dirs = map[string]string{}, slices.Clip(s.layers), slices.Clip(s.dirs)
	maps.Copy(c.args, s.args)
	c.fed = maps.Clone(s.fed)
	c.config = dockerspec.DockerOCIImage{}
	raw, err := json.Marshal(s.config)
	if err == nil {
		err = json.Unmarshal(raw, &c.config)
	}
	return &c, err
}

func (s *snapshot) files() *tree.Tree { return tree.Layers(s.dirs...) }

// push puts a step's layer on top. list is called only if a later RUN needs it.
func (s *snapshot) push(r result, list func() (inputs.List, error)) {
	if s.config.Created == nil || r.Created.After(*s.config.Created) {
		s.config.Created = &r.Created
	}
	if r.Layer == nil {
		return
	}
	s.layers, s.dirs = append(s.layers, *r.Layer), append(s.dirs, r.dir)
	s.config.RootFS.DiffIDs = append(s.config.RootFS.DiffIDs, digest.Digest(r.diffID.String()))
	before, base := s.changed, s.base
	s.changed = sync.OnceValues(func() (inputs.List, error) {
		lower, err := before()
		if err != nil {
			return nil, err
		}
		upper, err := list()
		merged := lower.Overlay(upper, func(name string) bool {
			n, err := base.Lookup(name)
			return n != nil || err != nil
		})
		before, list = nil, nil // Only the latest list need stay in memory.
		return merged, err
	})
}

func (s *snapshot) export(ctx context.Context, epoch *time.Time, read func(io.Reader) error) error {
	set, files := changes.New(tree.Layers()), s.files()
	if err := set.CopyDir(changes.Copy{From: files}, files.Root(), "/"); err != nil {
		return err
	}
	if _, err := set.Seal(ctx); err != nil {
		return err
	}
	return tartree.Pipe(func(w io.Writer) error { return set.Write(ctx, w, epoch) }, read)
}

// store dates the image by its newest step, so an unchanged build gives the same digest.
func (b *builder) store(ctx context.Context, s *snapshot) (*image.Image, error) {
	for key, value := range b.Labels {
		set(&s.config.Config.Labels, key, value)
	}
	if b.epoch != nil {
		s.config.Created = b.epoch
	}
	config, err := json.Marshal(s.config)
	if err != nil {
		return nil, fmt.Errorf("write the image's config: %w", err)
	}
	return b.lease.Assemble(ctx, config, s.layers)
}
