package engine

import (
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

func (e *Engine) skeletonDir() string { return filepath.Join(e.cacheDir(), "skeleton-1") }

// makeSkeleton makes a layer of mount points that goes beneath every image, so
// that none has to be made in the writable layer, where commit would find it.
func (e *Engine) makeSkeleton() error {
	root := e.skeletonDir()
	files := []string{"etc/hostname", "etc/hosts", "etc/resolv.conf"}
	if _, err := os.Lstat(filepath.Join(root, files[len(files)-1])); err == nil {
		return nil
	}
	for _, dir := range []string{"dev", "etc", "proc", "sys", "tmp"} {
		if err := os.MkdirAll(filepath.Join(root, dir), 0o755); err != nil {
			return err
		}
	}
	if err := unix.Chmod(filepath.Join(root, "tmp"), 0o1777); err != nil {
		return os.NewSyscallError("chmod", err)
	}
	for _, file := range files {
		if err := os.WriteFile(filepath.Join(root, file), nil, 0o644); err != nil {
			return err
		}
	}
	return nil
}
