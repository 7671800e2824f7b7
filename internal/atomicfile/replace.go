package atomicfile

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Replace leaves what was at path alone unless write succeeds, and then the new
// content would outlast a power cut. But a device, pipe or symlink, such as
// /dev/stdout, is written through at once.
func Replace(path string, write func(io.Writer) error) error {
	if isSpecial(path) {
		f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if err != nil {
			return err
		}
		return errors.Join(write(f), f.Close())
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".yoq-")
	if err != nil {
		return fmt.Errorf("write %s: %w", path, errors.Unwrap(err))
	}
	if err = errors.Join(write(f), f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name())
		return err
	}
	// A user may name a directory that is only writable, or on a file system that cannot sync one.
	if err := Sync(filepath.Dir(path)); !errors.Is(err, os.ErrPermission) && !errors.Is(err, unix.EINVAL) {
		return err
	}
	return nil
}

func isSpecial(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && !info.Mode().IsRegular()
}
