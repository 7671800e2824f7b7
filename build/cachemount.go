package build

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"golang.org/x/sys/unix"

	"yoq/internal/lock"
)

func (r *running) cacheID(m *instructions.Mount) string {
	if m.Type != instructions.MountTypeCache {
		return ""
	}
	// A directory that one user made would be of no use to another.
	mode, uid, gid := attributesOf(m, 0o755)
	return hashName(fmt.Sprintf("%q %q %q %o %d %d", cmp.Or(m.CacheID, r.absolute(m.Target)), m.From, m.Source, mode, uid, gid))
}

// addCache mounts a directory that lasts from build to build. What it holds is
// no input, but the steps of this build that wrote to it are.
func (r *running) addCache(ctx context.Context, m *instructions.Mount) error {
	id, target := r.cacheID(m), r.absolute(m.Target)
	fill := func(dir string) (string, error) { return dir, nil }
	if m.From != "" {
		var err error
		if fill, err = r.copyOf(ctx, m); err != nil {
			return err
		}
	}
	r.dependOn("an earlier step that wrote to "+target, r.fed[id])
	if !m.ReadOnly {
		r.feeds = append(r.feeds, id)
	}
	r.mu.Lock()
	r.mounts[id] = true
	r.mu.Unlock()
	r.prepare = append(r.prepare, func() (err error) {
		if !slices.ContainsFunc(r.Mounts, func(other Mount) bool { return other.Source == r.cache.path(mountArea, id) }) {
			var held *os.File
			if id, held, err = r.cache.lockMount(ctx, id, m.CacheSharing); err != nil {
				return err
			}
			r.release = append(r.release, held)
		}
		dir := r.cache.path(mountArea, id)
		r.Mounts = append(r.Mounts, Mount{Target: target, Source: dir, ReadOnly: m.ReadOnly})
		err = r.createMount(id, func(dir string) (string, error) {
			source, err := fill(dir)
			if err != nil {
				return "", err
			}
			return source, setAttributes(source, m, 0o755)
		})
		if err != nil || r.epoch == nil {
			return err
		}
		return age(dir, r.epoch.Add(-time.Second))
	})
	return nil
}

// age makes a cache's files older than the sources, which under an epoch all
// have that time. make would otherwise take its old output for fresh.
func age(dir string, to time.Time) error {
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	return fs.WalkDir(root.FS(), ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			err = root.Chtimes(name, time.Time{}, to)
		}
		if errors.Is(err, fs.ErrNotExist) { // Another step shares it.
			return nil
		}
		return err
	})
}

// lockMount returns the mount to use: for a private one that is taken, another.
func (c *Cache) lockMount(ctx context.Context, id string, sharing instructions.ShareMode) (string, *os.File, error) {
	for sharing == instructions.MountSharingPrivate {
		if held, err := c.locks().Try(lock.Number(string(mountArea), id)); !errors.Is(err, lock.ErrHeld) {
			return id, held, err
		}
		id = hashName(id)
	}
	take := c.locks().Share
	if sharing == instructions.MountSharingLocked {
		take = c.locks().Take
	}
	var held *os.File
	taken := make(chan error)
	go func() {
		f, err := take(lock.Number(string(mountArea), id))
		held = f
		select {
		case taken <- err:
		case <-ctx.Done():
			_ = f.Close()
		}
	}()
	select {
	case err := <-taken:
		return id, held, err
	case <-ctx.Done():
		return "", nil, context.Cause(ctx)
	}
}

// createMount gives a cache mount that does not exist yet what fill makes.
func (b *builder) createMount(id string, fill func(dir string) (string, error)) error {
	defer b.cache.touch(mountArea, id)
	if _, err := os.Lstat(b.cache.path(mountArea, id)); err == nil {
		return nil
	}
	dir, err := b.scratch.newDir()
	if err == nil {
		dir, err = fill(dir)
	}
	if err == nil {
		err = unix.Renameat2(unix.AT_FDCWD, dir, unix.AT_FDCWD, b.cache.path(mountArea, id), unix.RENAME_NOREPLACE)
	}
	if errors.Is(err, fs.ErrExist) { // Another step was first.
		return nil
	}
	return err
}
