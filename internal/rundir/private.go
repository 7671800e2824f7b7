package rundir

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"
)

// Private makes sure that path is a directory that is ours alone, and returns
// it with symlinks resolved. An entry called mark shows that it is already in use as such.
func Private(path, mark string) (string, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return "", err
	}
	resolved, err := filepath.EvalSymlinks(path)
	if err != nil {
		return "", err
	}
	// Under /tmp, someone else may have put a link or a directory in our place.
	var st unix.Stat_t
	for _, p := range []string{path, resolved} {
		if err := unix.Lstat(p, &st); err != nil {
			return "", &fs.PathError{Op: "stat", Path: p, Err: err}
		}
		if int(st.Uid) != os.Geteuid() && (p == resolved || filepath.Dir(p) == "/tmp") {
			return "", fmt.Errorf("%s belongs to another user", p)
		}
	}
	if st.Mode&0o077 == 0 {
		return resolved, nil
	}
	// Closing a directory that has other uses, such as /tmp, would do harm.
	entries, err := os.ReadDir(resolved)
	if err != nil {
		return "", err
	}
	foreign := len(entries) > 0 && !slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() == mark })
	if foreign && unix.Stat(resolved, &st) == nil && st.Mode&0o077 != 0 { // or another command has just closed it
		return "", fmt.Errorf("%s holds other files and is open to other users", resolved)
	}
	return resolved, os.Chmod(resolved, 0o700)
}
