package engine

import (
	"context"
	"errors"
	"fmt"
	"io"

	"yoq/image"
	"yoq/internal/crash"
	"yoq/internal/state"
)

// PullPolicy says when making a container asks a registry for its image.
type PullPolicy string

// The policies. The zero value is PullMissing.
const (
	PullMissing PullPolicy = "missing"
	PullAlways  PullPolicy = "always"
	PullNever   PullPolicy = "never"
)

// ParsePullPolicy parses the value of --pull.
func ParsePullPolicy(s string) (PullPolicy, error) {
	if p := PullPolicy(s); p == PullMissing || p == PullAlways || p == PullNever {
		return p, nil
	}
	return "", fmt.Errorf("unknown pull policy %q; use missing, always or never", s)
}

func (e *Engine) imageFor(ctx context.Context, lease *image.Lease, req Request) (*image.Image, error) {
	if req.Digest != (image.Digest{}) {
		return lease.Image(req.Digest)
	}
	name, platform := req.Config.Image, req.Transfer.Platform
	if req.Pull != PullAlways {
		named, err := e.findImage(ctx, lease, name)
		if err == nil && platform != "" {
			var suits bool
			if suits, err = named.Suits(platform); err == nil && !suits {
				err = fmt.Errorf("image %q for %s %w; `yoq pull --platform` fetches it", name, platform, state.ErrNotFound)
			}
		}
		if !errors.Is(err, state.ErrNotFound) || req.Pull == PullNever {
			return named.Image, err
		}
	}
	named, err := e.pull(ctx, lease, name, req.Transfer)
	return named.Image, err
}

// ImageFor returns the image that req would make a container from.
func (e *Engine) ImageFor(ctx context.Context, req Request) (*image.Image, error) {
	lease, err := e.store.Lease()
	if err != nil {
		return nil, err
	}
	defer lease.Close()
	return e.imageFor(ctx, lease, req)
}

// Pull fetches an image and names it.
func (e *Engine) Pull(ctx context.Context, name string, options image.Options) (NamedImage, error) {
	lease, err := e.store.Lease()
	if err != nil {
		return NamedImage{}, err
	}
	defer lease.Close()
	return e.pull(ctx, lease, name, options)
}

func (e *Engine) pull(ctx context.Context, lease *image.Lease, name string, options image.Options) (NamedImage, error) {
	ref, err := image.ParseReference(name)
	if err != nil {
		return NamedImage{}, err
	}
	img, err := lease.Pull(ctx, ref, options)
	if err != nil {
		return NamedImage{}, err
	}
	crash.Point("pull.name")
	return NamedImage{Image: img, Ref: &ref}, e.nameImage(ctx, &ref, img.Digest)
}

// Refetch pulls an image by its digest from the repository of name, unless it is
// here. It gives it no name, so a row must refer to it already.
func (e *Engine) Refetch(ctx context.Context, name, digest string, pulling func() (image.Options, func())) error {
	if e.hasImage(digest) {
		return nil
	}
	ref, err := image.ParseReference(name)
	if err == nil {
		ref, err = image.ParseReference(ref.Repository() + "@" + digest)
	}
	if err != nil {
		return err
	}
	lease, err := e.store.Lease()
	if err != nil {
		return err
	}
	defer lease.Close()
	options, done := pulling()
	defer done()
	_, err = lease.Pull(ctx, ref, options)
	return err
}

// Push uploads the image source as target.
func (e *Engine) Push(ctx context.Context, source, target string, options image.Options) (NamedImage, error) {
	lease, err := e.store.Lease()
	if err != nil {
		return NamedImage{}, err
	}
	defer lease.Close()
	named, err := e.findImage(ctx, lease, source)
	if err != nil {
		return named, err
	}
	ref, err := image.ParseReference(target)
	if err != nil {
		return named, err
	}
	if source == target && (named.Ref == nil || named.Ref.Repository() != ref.Repository()) {
		return named, fmt.Errorf("%s is an id, which names no registry; give a target as well", source)
	}
	named.Ref = &ref
	return named, lease.Push(ctx, named.Digest, ref, options)
}

// Save writes images to an archive.
func (e *Engine) Save(ctx context.Context, w io.Writer, names []string, format image.ArchiveFormat) error {
	lease, err := e.store.Lease()
	if err != nil {
		return err
	}
	defer lease.Close()
	var images []image.Named
	for _, name := range names {
		named, err := e.findImage(ctx, lease, name)
		if err != nil {
			return err
		}
		images = append(images, image.Named{Ref: named.Ref, Digest: named.Digest})
	}
	return lease.Save(ctx, w, images, format)
}

// Load stores and names the images of an archive.
func (e *Engine) Load(ctx context.Context, r io.Reader, options image.Options) ([]image.Named, error) {
	lease, err := e.store.Lease()
	if err != nil {
		return nil, err
	}
	defer lease.Close()
	loaded, err := lease.Load(ctx, r, options)
	for _, named := range loaded {
		err = errors.Join(err, e.nameImage(ctx, named.Ref, named.Digest))
	}
	return loaded, err
}
