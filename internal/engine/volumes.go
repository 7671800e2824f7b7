package engine

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"yoq/internal/atomicfile"
	"yoq/internal/container"
	"yoq/internal/crash"
	"yoq/internal/inroot"
	"yoq/internal/inroot/tartree"
	"yoq/internal/lock"
	"yoq/internal/state"
)

func (e *Engine) volumeDir(name string) string { return filepath.Join(e.home, "volumes", name) }

// trashDir takes directories in one rename, to be deleted at leisure.
func (e *Engine) trashDir() string { return filepath.Join(e.home, "trash") }

// VolumePath is where a local volume's files are on the host.
func (e *Engine) VolumePath(name string) string { return filepath.Join(e.volumeDir(name), "data") }

// CreateVolume makes a local volume unless there is one of any kind by that
// name. It returns the name, which it chooses if name is empty.
func (e *Engine) CreateVolume(ctx context.Context, name string, labels map[string]string) (string, error) {
	v := state.Volume{Name: cmp.Or(name, RandomHex(16)), Anonymous: name == "", Labels: labels}
	if err := container.CheckVolumeName(v.Name); err != nil {
		return "", err
	}
	if err := e.db.AddVolume(ctx, v); err != nil {
		return "", err
	}
	return v.Name, os.MkdirAll(e.VolumePath(v.Name), 0o755)
}

// Volumes lists all volumes.
func (e *Engine) Volumes(ctx context.Context) ([]state.Volume, error) { return e.db.Volumes(ctx) }

// Volume describes one volume.
func (e *Engine) Volume(ctx context.Context, name string) (state.Volume, error) {
	return e.db.Volume(ctx, name)
}

// RemoveVolume forgets a volume that no container has. Only a local one's files are deleted.
func (e *Engine) RemoveVolume(ctx context.Context, name string) error {
	trashed := filepath.Join(e.trashDir(), RandomHex(8))
	err := e.db.DeleteVolume(ctx, name, func() error {
		if err := os.MkdirAll(e.trashDir(), 0o700); err != nil {
			return err
		}
		if err := os.Rename(e.volumeDir(name), trashed); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	})
	if err != nil {
		return err
	}
	return inroot.RemoveAll(trashed)
}

// PruneVolumes removes the anonymous volumes that no container has, or with
// all, the named ones too. It returns their names.
func (e *Engine) PruneVolumes(ctx context.Context, all bool) ([]string, error) {
	volumes, errs := e.db.Volumes(ctx)
	removed := []string{}
	for _, v := range volumes {
		if len(v.Users) > 0 || !v.Anonymous && !all {
			continue
		}
		if err := e.RemoveVolume(ctx, v.Name); err == nil {
			removed = append(removed, v.Name)
		} else if !errors.Is(err, state.ErrInUse) {
			errs = errors.Join(errs, state.IgnoreGone(err))
		}
	}
	return removed, errs
}

// prepareVolume fills an empty volume with what the image has at its target.
// A mark outlives a crash, so that half a copy is not taken for the user's data.
func (e *Engine) prepareVolume(ctx context.Context, m container.Mount, root *os.File) error {
	data, mark := e.VolumePath(m.Source), filepath.Join(e.volumeDir(m.Source), "filling")
	if err := os.MkdirAll(data, 0o755); err != nil {
		return err
	}
	held, err := e.run.Locks().Take(lock.Number("volume", data))
	if err != nil {
		return err
	}
	defer held.Close()
	dir, err := os.Open(data)
	if err != nil {
		return err
	}
	defer dir.Close()
	if _, err := os.Lstat(mark); err != nil && !isEmpty(dir) {
		return nil
	}
	source, err := inroot.Open(root, m.Target, unix.O_RDONLY|unix.O_DIRECTORY)
	if err == nil {
		defer source.Close()
	}
	if err != nil || m.NoCopy {
		return os.RemoveAll(mark) // There is nothing to copy, and what is written from now on is the user's.
	}

	if err := os.WriteFile(mark, nil, 0o600); err != nil {
		return err
	}
	crash.Point("run.volume")
	if err := copyTree(ctx, dir, source); err != nil {
		return err
	}
	if isEmpty(source) {
		return os.Remove(mark)
	}
	if err := unix.Syncfs(int(dir.Fd())); err != nil {
		return os.NewSyscallError("syncfs", err)
	}
	// If a power cut brought the mark back, the image's files would replace the user's.
	return errors.Join(os.Remove(mark), atomicfile.Sync(filepath.Dir(mark)))
}

// isEmpty is false of a directory that cannot be read.
func isEmpty(dir *os.File) bool {
	_, err := dir.Readdirnames(1)
	return errors.Is(err, io.EOF)
}

// copyTree copies a directory's content, and its own mode and owner.
func copyTree(ctx context.Context, to, from *os.File) error {
	return tartree.Pipe(
		func(w io.Writer) error { return tartree.Pack(ctx, w, from, "/", tartree.PackOptions{Name: "."}) },
		func(r io.Reader) error {
			return tartree.Extract(ctx, r, to, "/", tartree.ExtractOptions{KeepOwners: true})
		})
}
