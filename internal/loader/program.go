package loader

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"

	"golang.org/x/sys/unix"
)

// programCopy is where a yoq goes that systemd cannot safely run in place.
const programCopy = "/usr/local/libexec/yoq-loader"

// chooseProgram returns the path for the service to execute: this program's
// own if it is installed system-wide, so that the two are upgraded together.
func chooseProgram() (string, error) {
	// Elsewhere it may not last, and other characters mean something in a unit.
	installed := regexp.MustCompile(`^/(usr|opt|s?bin)/[\w./+-]+$`)
	if self, err := os.Executable(); err == nil && installed.MatchString(self) && rootsAlone(self) == nil {
		if _, err := os.Stat(self); err == nil {
			return self, nil
		}
	}
	if err := rootsAlone(filepath.Dir(programCopy)); err != nil {
		return "", fmt.Errorf("no safe place for the loader: %w; install yoq in /usr/bin, and run setup from there", err)
	}
	return programCopy, nil
}

// placeProgram makes the copy if it was chosen, and otherwise removes an old one.
func placeProgram(chosen string) error {
	if chosen != programCopy {
		return remove(programCopy)
	}
	// By now its path may lead to another file.
	running, err := os.Open("/proc/self/exe")
	if err != nil {
		return err
	}
	defer running.Close()
	return installFile(programCopy, running, 0o755)
}

// rootsAlone returns nil if only root can change what an absolute path leads
// to. The path need not exist yet.
func rootsAlone(path string) error {
	if parent := filepath.Dir(path); parent != path {
		if err := rootsAlone(parent); err != nil {
			return err
		}
	}
	var st unix.Stat_t
	switch err := unix.Lstat(path, &st); {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return &fs.PathError{Op: "stat", Path: path, Err: err}
	case st.Mode&unix.S_IFMT == unix.S_IFLNK:
		return linkIsRootsAlone(path)
	case st.Uid != 0 || st.Mode&0o022 != 0: // An ACL that lets anyone write shows in the group's bits.
		return fmt.Errorf("others than root can write to %s", path)
	}
	return nil
}

// linkIsRootsAlone allows one link, as from /usr/local to /var/usrlocal, and no chain of them.
func linkIsRootsAlone(link string) error {
	target, targetErr := os.Readlink(link)
	dir, dirErr := filepath.EvalSymlinks(filepath.Dir(link))
	resolved, err := filepath.EvalSymlinks(link)
	if err = errors.Join(targetErr, dirErr, err); err != nil {
		return err
	}
	if !filepath.IsAbs(target) {
		target = filepath.Join(dir, target)
	}
	if filepath.Clean(target) != resolved {
		return fmt.Errorf("%s leads through further symbolic links", link)
	}
	return rootsAlone(resolved)
}
