package build

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/moby/buildkit/frontend/dockerfile/instructions"

	"yoq/image"
	"yoq/internal/atomicfile"
	"yoq/internal/inroot/tartree"
)

// CacheLocation is where a cache is kept between machines: in a registry as
// Ref, or else in the directory Dir.
type CacheLocation struct{ Ref, Dir string }

func (l CacheLocation) String() string { return cmp.Or(l.Ref, l.Dir) }

func (l CacheLocation) archive() string { return filepath.Join(l.Dir, "cache.tar") }

// An exported cache is an image, so any registry can hold it. Each layer is a
// step's or a cache mount's, or has the traces, and a label says which.
const contentsLabel = "yoq.build.cache.v1"

type contents struct {
	Steps  map[string]exportedStep `json:"steps"`
	Mounts map[string]int          `json:"mounts"`
	Traces *int                    `json:"traces,omitempty"`
}

type exportedStep struct {
	Layer   *int      `json:"layer"`
	Created time.Time `json:"created"`
	Trace   traceName `json:"trace,omitempty"`
}

func (c contents) traceNames() (names []traceName) {
	for _, step := range c.Steps {
		if step.Trace != "" {
			names = append(names, step.Trace)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// mountEntry is the directory that holds a cache mount in its layer, and so
// carries its mode and owner.
const mountEntry = "cache"

// exportCache writes the steps that this build used, of every stage.
func (b *builder) exportCache(ctx context.Context, to CacheLocation) error {
	listed := contents{Steps: map[string]exportedStep{}, Mounts: map[string]int{}}
	config := v1.ConfigFile{OS: "linux", Architecture: runtime.GOARCH, RootFS: v1.RootFS{Type: "layers", DiffIDs: []v1.Hash{}}}
	var layers []image.LayerRef
	include := func(r result) *int {
		if r.Layer == nil {
			return nil
		}
		layers = append(layers, *r.Layer)
		config.RootFS.DiffIDs = append(config.RootFS.DiffIDs, r.diffID)
		return new(len(layers) - 1)
	}
	for _, key := range slices.Sorted(maps.Keys(b.used)) {
		listed.Steps[key] = exportedStep{include(b.used[key]), b.used[key].Created, b.used[key].Trace}
	}
	if names := listed.traceNames(); len(names) > 0 {
		r, err := b.addLayer(ctx, func(w io.Writer) error { return b.cache.packTraces(w, names) })
		if err != nil {
			return err
		}
		listed.Traces = include(r)
	}
	for _, id := range slices.Sorted(maps.Keys(b.mounts)) {
		r, err := b.packMount(ctx, id)
		if err != nil {
			return err
		}
		if position := include(r); position != nil {
			listed.Mounts[id] = *position
		}
	}
	label, labelErr := json.Marshal(listed)
	config.Config.Labels = map[string]string{contentsLabel: string(label)}
	raw, err := json.Marshal(config)
	if err := errors.Join(labelErr, err); err != nil {
		return err
	}
	img, err := b.lease.Assemble(ctx, raw, layers)
	if err != nil {
		return err
	}
	return b.send(ctx, img.Digest, to)
}

func (b *builder) packMount(ctx context.Context, id string) (result, error) {
	_, held, err := b.cache.lockMount(ctx, id, instructions.MountSharingLocked)
	if err != nil {
		return result{}, err
	}
	defer held.Close()
	dir, err := os.Open(b.cache.path(mountArea, id))
	if err != nil {
		return result{}, nil //nolint:nilerr // Its step was cached, so it was never made here.
	}
	defer dir.Close()
	return b.addLayer(ctx, func(w io.Writer) error { return tartree.Pack(ctx, w, dir, "/", tartree.PackOptions{Name: mountEntry}) })
}

func (b *builder) send(ctx context.Context, digest image.Digest, to CacheLocation) error {
	if to.Ref != "" {
		ref, err := image.ParseReference(to.Ref)
		if err != nil {
			return err
		}
		return b.lease.Push(ctx, digest, ref, image.Options{Warn: b.warn})
	}
	if err := os.MkdirAll(to.Dir, 0o755); err != nil {
		return err
	}
	return atomicfile.Replace(to.archive(), func(w io.Writer) error {
		return b.lease.Save(ctx, w, []image.Named{{Digest: digest}}, image.OCIArchive)
	})
}

func (b *builder) receive(ctx context.Context, from CacheLocation) (*image.Image, error) {
	if from.Ref != "" {
		ref, err := image.ParseReference(from.Ref)
		if err != nil {
			return nil, err
		}
		return b.lease.Pull(ctx, ref, image.Options{Warn: b.warn})
	}
	f, err := os.Open(from.archive())
	if err != nil {
		return nil, err
	}
	defer f.Close()
	loaded, err := b.lease.Load(ctx, f, image.Options{Warn: b.warn})
	if err != nil || len(loaded) == 0 {
		return nil, cmp.Or(err, errNoCache)
	}
	return b.lease.Image(loaded[0].Digest)
}

var errNoCache = errors.New("it is not a cache that this yoq wrote with --cache-to")

// importCache adds the steps and mounts that are missing here.
func (b *builder) importCache(ctx context.Context, from CacheLocation) error {
	img, err := b.receive(ctx, from)
	if err != nil {
		return err
	}
	var listed contents
	if json.Unmarshal([]byte(img.Config.Config.Labels[contentsLabel]), &listed) != nil {
		return errNoCache
	}
	// The names become files.
	for _, name := range slices.AppendSeq(slices.Collect(maps.Keys(listed.Steps)), maps.Keys(listed.Mounts)) {
		if !isKey(name) {
			return errNoCache
		}
	}
	for key, exported := range listed.Steps {
		if err := b.importStep(img, key, exported); err != nil {
			return err
		}
	}
	if listed.Traces != nil {
		if err := b.lease.ReadLayer(image.LayerRef{Image: img.Digest, Index: *listed.Traces}, b.cache.unpackTraces); err != nil {
			return err
		}
	}
	for id, position := range listed.Mounts {
		if err := b.createMount(id, func(dir string) (string, error) {
			return b.unpackMount(ctx, image.LayerRef{Image: img.Digest, Index: position}, dir)
		}); err != nil {
			return err
		}
	}
	return nil
}

func (b *builder) importStep(img *image.Image, key string, exported exportedStep) error {
	r, keys := result{Created: exported.Created, Trace: exported.Trace}, []string{key}
	if exported.Layer != nil {
		r.Layer = &image.LayerRef{Image: img.Digest, Index: *exported.Layer}
	}
	if r.Trace.valid() {
		keys = append(keys, r.Trace.key())
	} else if r.Trace != "" {
		return errNoCache
	}
	for _, key := range keys {
		if _, known := b.recall(key); known {
			continue
		}
		if err := b.cache.putRecord(key, r); err != nil {
			return err
		}
	}
	return nil
}

func (b *builder) unpackMount(ctx context.Context, layer image.LayerRef, dir string) (string, error) {
	if err := b.lease.ReadLayer(layer, func(r io.Reader) error { return extract(ctx, r, dir) }); err != nil {
		return "", err
	}
	// A symlink there would have a step mount whatever it points to.
	if info, err := os.Lstat(filepath.Join(dir, mountEntry)); err != nil || !info.IsDir() {
		return "", fmt.Errorf("a cache mount is no directory: %w", errNoCache)
	}
	return filepath.Join(dir, mountEntry), nil
}
