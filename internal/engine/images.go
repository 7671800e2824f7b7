package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/image"
	"yoq/internal/state"
)

// NamedImage is a stored image under one of its names.
type NamedImage struct {
	*image.Image
	// Ref is nil for an image with no name.
	Ref *image.Reference
	// Stored is when it got the name.
	Stored time.Time

	key string // of its row
}

// imageSource is the store itself, or a lease for what must stay.
type imageSource interface {
	Image(image.Digest) (*image.Image, error)
}

func loadNamed(from imageSource, row state.ImageName) (NamedImage, error) {
	named := NamedImage{Stored: row.Created, key: row.Name}
	if !row.Untagged() {
		ref, err := image.ParseReference(row.Name)
		if err != nil {
			return named, err
		}
		named.Ref = &ref
	}
	digest, err := v1.NewHash(row.Digest)
	if err == nil {
		named.Image, err = from.Image(digest)
	}
	return named, err
}

// Images lists the images, once for each name, newest first.
func (e *Engine) Images(ctx context.Context) ([]NamedImage, error) { return e.images(ctx, e.store) }

func (e *Engine) images(ctx context.Context, from imageSource) ([]NamedImage, error) {
	rows, err := e.db.ImageNames(ctx)
	if err != nil {
		return nil, err
	}
	var all []NamedImage
	for _, row := range rows {
		if named, err := loadNamed(from, row); err == nil {
			all = append(all, named)
		} else if !errors.Is(err, fs.ErrNotExist) { // removed just now
			return nil, err
		}
	}
	return all, nil
}

// findImages returns the one image that has this name, or else every name of
// the one whose id or digest starts so.
func (e *Engine) findImages(ctx context.Context, from imageSource, name string) ([]NamedImage, error) {
	ref, parseErr := image.ParseReference(name)
	if parseErr == nil {
		row, err := e.db.ImageName(ctx, ref.String())
		var named NamedImage
		if err == nil {
			named, err = loadNamed(from, row)
		}
		if !errors.Is(err, state.ErrNotFound) && !errors.Is(err, fs.ErrNotExist) {
			return []NamedImage{named}, err
		}
	}

	var matches func(NamedImage) bool
	switch id := strings.TrimPrefix(name, "sha256:"); {
	case len(id) >= 3 && strings.Trim(id, "0123456789abcdef") == "":
		matches = func(n NamedImage) bool {
			return strings.HasPrefix(n.ConfigDigest.Hex, id) || strings.HasPrefix(n.Digest.Hex, id)
		}
	case parseErr != nil:
		return nil, parseErr
	case ref.Digest() != "":
		matches = func(n NamedImage) bool {
			return n.Ref != nil && n.Ref.Repository() == ref.Repository() && n.Digest.String() == ref.Digest()
		}
	}
	var found []NamedImage
	if matches != nil {
		all, err := e.images(ctx, e.store)
		if err != nil {
			return nil, err
		}
		found = slices.DeleteFunc(all, func(n NamedImage) bool { return !matches(n) })
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("image %q %w; `yoq images` lists them, and `yoq pull` fetches one", name, state.ErrNotFound)
	}
	if slices.ContainsFunc(found, func(n NamedImage) bool { return n.ConfigDigest != found[0].ConfigDigest }) {
		return nil, fmt.Errorf("more than one image's id starts with %s; give more of it", name)
	}
	_, err := from.Image(found[0].Digest)
	return found, err
}

func (e *Engine) findImage(ctx context.Context, from imageSource, name string) (NamedImage, error) {
	found, err := e.findImages(ctx, from, name)
	if err != nil {
		return NamedImage{}, err
	}
	return found[0], nil
}

// Image finds a stored image by name, or by the start of its id.
func (e *Engine) Image(ctx context.Context, name string) (NamedImage, error) {
	return e.findImage(ctx, e.store, name)
}

func (e *Engine) hasImage(digest string) bool {
	parsed, err := v1.NewHash(digest)
	if err == nil {
		_, err = e.store.Image(parsed)
	}
	return err == nil
}

func (e *Engine) nameImage(ctx context.Context, ref *image.Reference, digest image.Digest) error {
	name := digest.String()
	if ref != nil {
		name = ref.String()
	}
	return e.db.NameImage(ctx, name, digest.String())
}

func parseTag(name string) (*image.Reference, error) {
	ref, err := image.ParseReference(name)
	if err == nil && ref.Digest() != "" {
		err = fmt.Errorf("%s cannot be given as a name; a digest comes from the content, so use a tag", name)
	}
	return &ref, err
}

// Tag gives an image another name.
func (e *Engine) Tag(ctx context.Context, source, target string) error {
	ref, err := parseTag(target)
	if err != nil {
		return err
	}
	lease, err := e.store.Lease()
	if err != nil {
		return err
	}
	defer lease.Close()
	named, err := e.findImage(ctx, lease, source)
	if err != nil {
		return err
	}
	return e.nameImage(ctx, ref, named.Digest)
}

// Untag removes a name, or all the names of an image given by id, and returns
// them. Unless forced, it leaves a container's image at least one. The content
// stays until [Engine.Collect].
func (e *Engine) Untag(ctx context.Context, name string, force bool) ([]NamedImage, error) {
	found, err := e.findImages(ctx, e.store, name)
	if err != nil {
		return nil, err
	}
	if !force {
		if err := e.checkRemovable(ctx, name, found); err != nil {
			return nil, err
		}
	}
	for _, named := range found {
		if err := e.db.DeleteImageName(ctx, named.key); err != nil {
			return nil, err
		}
	}
	return found, nil
}

func (e *Engine) checkRemovable(ctx context.Context, name string, found []NamedImage) error {
	if len(found) > 1 {
		return fmt.Errorf("image %s has %d names; remove them by name, or use rmi -f", name, len(found))
	}
	digest := found[0].Digest.String()
	rows, err := e.db.ImageNames(ctx)
	if err != nil || slices.ContainsFunc(rows, func(r state.ImageName) bool { return r.Digest == digest && r.Name != found[0].key }) {
		return err
	}
	users, err := e.db.ImageUsers(ctx, digest)
	if len(users) > 0 {
		return fmt.Errorf("image %s is in use by container %s; remove that first, or use rmi -f to drop only the name", name, strings.Join(users, ", "))
	}
	return errors.Join(err, e.db.CheckUnheld(ctx, state.HeldImage, digest, name))
}
