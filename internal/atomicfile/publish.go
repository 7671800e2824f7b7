package atomicfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Publish renames a finished file or directory, so that it will outlast a power
// cut under its new name. If that is taken, the error is [fs.ErrExist].
func Publish(draft, path string) error {
	if err := Sync(draft); err != nil {
		return err
	}
	err := unix.Renameat2(unix.AT_FDCWD, draft, unix.AT_FDCWD, path, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) { // NFS lacks the flag, but a link never replaces either.
		if err = unix.Link(draft, path); errors.Is(err, unix.EPERM) { // no links here, or none to a directory
			if _, taken := os.Lstat(path); taken == nil {
				err = unix.EEXIST
			} else {
				err = unix.Rename(draft, path)
			}
		} else if err == nil {
			err = unix.Unlink(draft)
		}
	}
	if err != nil {
		return &fs.PathError{Op: "write", Path: path, Err: err}
	}
	return Sync(filepath.Dir(path))
}

// Sync waits until a file's content or a directory's entries are on the disk.
func Sync(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
