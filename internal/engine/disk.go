package engine

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/image"
	"yoq/internal/inroot"
	"yoq/internal/state"
)

func parseDigests(texts []string) ([]image.Digest, error) {
	var digests []image.Digest
	for _, text := range texts {
		digest, err := v1.NewHash(text)
		if err != nil {
			return nil, err
		}
		digests = append(digests, digest)
	}
	return digests, nil
}

// Collect deletes the image content that no name, container, transfer or cached step needs.
func (e *Engine) Collect(ctx context.Context) (image.Reclaimed, error) {
	return e.store.Collect(func() ([]image.Digest, error) {
		// A power cut must not bring back a name whose content has gone.
		if err := e.db.Sync(); err != nil {
			return nil, err
		}
		inUse, err := e.db.ImagesInUse(ctx)
		if err != nil {
			return nil, err
		}
		named, namedErr := parseDigests(inUse)
		cached, cachedErr := e.builds.Roots()
		return append(named, cached...), errors.Join(namedErr, cachedErr)
	})
}

// PruneBuilds empties the build cache.
func (e *Engine) PruneBuilds(ctx context.Context) (image.Reclaimed, error) {
	if err := e.builds.Prune(time.Now()); err != nil {
		return image.Reclaimed{}, err
	}
	return e.Collect(ctx)
}

// buildCacheLife is how long a step that is not used again outlasts [Engine.Prune].
const buildCacheLife = 7 * 24 * time.Hour

// Prune removes the untagged images that no container or app has and the old part of
// the build cache, or with all, tagged images and the whole cache too; and then
// whatever nothing needs.
func (e *Engine) Prune(ctx context.Context, all bool) (image.Reclaimed, error) {
	rows, err := e.db.ImageNames(ctx)
	if err != nil {
		return image.Reclaimed{}, err
	}
	for _, row := range rows {
		if !all && !row.Untagged() {
			continue
		}
		users, err := e.db.ImageUsers(ctx, row.Digest)
		if err == nil && len(users) == 0 && e.db.CheckUnheld(ctx, state.HeldImage, row.Digest, row.Name) == nil {
			err = e.db.DeleteImageName(ctx, row.Name)
		}
		if err != nil {
			return image.Reclaimed{}, err
		}
	}
	since := time.Now()
	if !all {
		since = since.Add(-buildCacheLife)
	}
	cacheErr := e.builds.Prune(since)
	reclaimed, err := e.Collect(ctx)
	return reclaimed, errors.Join(cacheErr, err, e.removeStrays(ctx))
}

// removeStrays deletes the trash, and the files of containers whose rows a
// power cut took. A row is written before its files, so none is being made.
func (e *Engine) removeStrays(ctx context.Context) error {
	var errs error
	trashed, _ := os.ReadDir(e.trashDir())
	for _, entry := range trashed {
		errs = errors.Join(errs, inroot.RemoveAll(filepath.Join(e.trashDir(), entry.Name())))
	}
	entries, _ := os.ReadDir(e.containerDir(""))
	for _, entry := range entries {
		if _, err := e.db.Container(ctx, entry.Name()); errors.Is(err, state.ErrNotFound) {
			errs = errors.Join(errs, inroot.RemoveAll(e.containerDir(entry.Name())))
		}
	}
	return errs
}

// DiskUsage is what one kind of thing takes.
type DiskUsage struct {
	Type        string `json:"type"`
	Total       int    `json:"total"`
	Active      int    `json:"active"`
	Bytes       int64  `json:"size_bytes"`
	Reclaimable int64  `json:"reclaimable_bytes"`
}

func (u *DiskUsage) add(dir string, active bool) {
	size := treeSize(dir)
	u.Total++
	u.Bytes += size
	if active {
		u.Active++
	} else {
		u.Reclaimable += size
	}
}

// DiskUsage measures images, containers and volumes.
func (e *Engine) DiskUsage(ctx context.Context) ([]DiskUsage, error) {
	containers, containersErr := e.db.Containers(ctx)
	volumes, volumesErr := e.db.Volumes(ctx)
	images, imagesErr := e.db.ImagesInUse(ctx)
	if err := errors.Join(containersErr, volumesErr, imagesErr); err != nil {
		return nil, err
	}
	byContainers, byVolumes := DiskUsage{Type: "Containers"}, DiskUsage{Type: "Volumes"}
	var used []string
	for _, c := range containers {
		byContainers.add(e.containerDir(c.ID), c.Unfinished() || backingOff(c))
		if c.Image != "" && !slices.Contains(used, c.Image) {
			used = append(used, c.Image)
		}
	}
	for _, v := range volumes {
		byVolumes.add(e.VolumePath(v.Name), len(v.Users) > 0)
	}
	active, err := parseDigests(used)
	if err != nil {
		return nil, err
	}
	store, err := e.store.Usage(active)
	usage := []DiskUsage{{"Images", len(images), len(active), store.Bytes, store.Reclaimable}, byContainers, byVolumes}
	// The steps' layers are in the store, and counted with the images.
	if size := treeSize(e.builds.Dir()); size > 0 {
		steps, _ := e.builds.Roots()
		usage = append(usage, DiskUsage{"Build Cache", len(steps), 0, size, size})
	}
	return usage, err
}

// LayerSize measures what a container has written outside its mounts.
func (e *Engine) LayerSize(id string) int64 { return treeSize(e.upperDir(id)) }

// treeSize adds up the files in a tree, each once. It is an estimate, as the
// tree may be changing.
func treeSize(dir string) int64 {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return 0
	}
	defer root.Close()
	var total int64
	seen := map[uint64]bool{}
	_ = fs.WalkDir(root.FS(), ".", func(_ string, entry fs.DirEntry, walkErr error) error {
		if walkErr != nil || !entry.Type().IsRegular() {
			return nil //nolint:nilerr // What has gone takes no room.
		}
		if info, err := entry.Info(); err == nil {
			if st := info.Sys().(*syscall.Stat_t); st.Nlink == 1 || !seen[st.Ino] {
				total += info.Size()
				seen[st.Ino] = true
			}
		}
		return nil
	})
	return total
}
