package image

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"yoq/image/internal/bytelock"
	"yoq/internal/crash"
)

// Reclaimed tells what [Store.Collect] removed.
type Reclaimed struct {
	Blobs, Layers int
	Bytes         int64
}

// An item is something in the store that takes up space.
type item struct {
	area area
	name string
}

// Collect removes everything that neither a root nor a live lease needs,
// abandoned downloads included. It does not wait for transfers in progress.
//
// It calls roots while leases are held up, so roots must not use a [Lease], nor
// wait for anyone who does. Roots that are not in the store are ignored.
func (s *Store) Collect(roots func() ([]Digest, error)) (Reclaimed, error) {
	if err := s.Tidy(); err != nil {
		return Reclaimed{}, err
	}
	trash, err := s.newScratch()
	if err != nil {
		return Reclaimed{}, err
	}
	reclaimed, err := s.sweep(trash, roots)
	crash.Point("collect.delete")
	if closeErr := trash.Close(); err == nil {
		err = closeErr
	}
	if err != nil {
		return reclaimed, fmt.Errorf("remove unused images: %w", err)
	}
	return reclaimed, nil
}

// sweep takes garbage out of the store. Layers are only moved to the trash, so
// that the gate is soon open again and half a layer is never in the store.
func (s *Store) sweep(trash *scratch, roots func() ([]Digest, error)) (Reclaimed, error) {
	var reclaimed Reclaimed
	locks, err := s.openLocks()
	if err != nil {
		return reclaimed, err
	}
	defer func() { _ = locks.Close() }()

	if err := locks.Lock(context.Background(), gate); err != nil {
		return reclaimed, err
	}
	garbage, err := s.findGarbage(locks, roots)
	if err != nil {
		return reclaimed, err
	}
	for _, it := range garbage {
		size, path := s.sizeOf(it), s.path(it.area, it.name)
		if it.area == layerArea {
			err = os.Rename(path, trash.newPath())
		} else {
			err = os.Remove(path)
		}
		if errors.Is(err, fs.ErrNotExist) {
			continue // A download that was completed after all.
		}
		if err != nil {
			return reclaimed, err
		}
		reclaimed.add(it, size)
		crash.Point("collect.sweep")
	}
	if reclaimed.Layers == 0 {
		return reclaimed, nil
	}
	// Or a power cut could bring a layer back after its files have gone.
	return reclaimed, s.syncAreas(layerArea)
}

func (r *Reclaimed) add(it item, size int64) {
	r.Bytes += size
	switch it.area {
	case blobArea:
		r.Blobs++
	case layerArea:
		r.Layers++
	}
}

// findGarbage returns what is neither pinned nor needed, records first.
func (s *Store) findGarbage(locks *bytelock.File, roots func() ([]Digest, error)) ([]item, error) {
	// A writer adds content, then a record, then a root, and then lets go of its
	// pins. So we look in that order: once its pins are gone, the rest is there.
	var items []item
	var images []string
	keep := map[item]bool{}
	err := s.walk(func(it item) (err error) {
		items = append(items, it)
		keep[it], err = locks.Held(pinLock.key(it.name))
		if keep[it] && it.area == imageArea {
			images = append(images, it.name)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	digests, err := roots()
	if err != nil {
		return nil, err
	}
	for _, d := range digests {
		images = append(images, d.Hex)
	}
	if err := s.markNeeded(keep, images); err != nil {
		return nil, err
	}
	slices.Reverse(items)
	return slices.DeleteFunc(items, func(it item) bool { return keep[it] }), nil
}

// walk visits all items. It lists the records only after visiting the rest.
func (s *Store) walk(visit func(item) error) error {
	for _, a := range []area{partialArea, blobArea, layerArea, imageArea} {
		names, err := s.list(a)
		if err != nil {
			return err
		}
		for _, name := range names {
			if !isHex(name) {
				continue
			}
			if err := visit(item{a, name}); err != nil {
				return err
			}
		}
	}
	return nil
}

// markNeeded adds to needed all that the named images consist of.
func (s *Store) markNeeded(needed map[item]bool, images []string) error {
	for _, name := range images {
		if !isHex(name) {
			continue
		}
		r, err := s.readRecord(name)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return err
		}
		needed[item{imageArea, name}] = true
		for _, blob := range append(r.blobs, r.config, name) {
			needed[item{blobArea, blob}] = true
		}
		for _, key := range r.layers {
			needed[item{layerArea, key}] = true
		}
	}
	return nil
}

// sizeOf is only for reports, so what cannot be measured counts as nothing.
func (s *Store) sizeOf(it item) int64 {
	if it.area == layerArea {
		if u, err := s.readLayer(fromHex(it.name)); err == nil {
			return u.Size
		}
	} else if info, err := os.Lstat(s.path(it.area, it.name)); err == nil {
		return info.Size()
	}
	return 0
}
