package stage

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"yoq/internal/thread"
)

// sealedBinary opens this program in a way that cannot be written to. A
// container can reach what its stage executed, through /proc/self/exe, and
// root in the container may be the file's owner (CVE-2019-5736).
var sealedBinary = sync.OnceValues(func() (*os.File, error) {
	running, err := os.Open("/proc/self/exe")
	if err != nil {
		return nil, err
	}
	defer running.Close()

	if sealed, err := mountReadOnly(running); err == nil {
		return sealed, nil
	}
	// As safe, but each supervisor then has its own copy in memory.
	sealed, err := copySealed(running)
	if err != nil {
		return nil, fmt.Errorf("protect the yoq binary from containers: %w", err)
	}
	return sealed, nil
})

// Prepare does the slow part of the first [Start], for a caller that can
// overlap it with other work. Start reports any error.
func Prepare() { _, _ = sealedBinary() }

// mountReadOnly returns the program on a detached, read-only mount.
func mountReadOnly(running *os.File) (*os.File, error) {
	path, err := os.Executable()
	if err != nil {
		return nil, err
	}
	fd, err := cloneMount(path)
	if errors.Is(err, unix.EPERM) {
		fd, err = cloneMountInOwnNamespace(path)
	}
	if err != nil {
		return nil, err
	}
	mount := os.NewFile(uintptr(fd), path)

	want, err1 := running.Stat()
	got, err2 := mount.Stat()
	if err = errors.Join(err1, err2); err == nil && !os.SameFile(want, got) {
		err = errors.New("the binary was replaced while it ran")
	}
	if err != nil {
		return nil, errors.Join(err, mount.Close())
	}
	return mount, nil
}

func cloneMount(path string) (int, error) {
	fd, err := unix.OpenTree(unix.AT_FDCWD, path, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC)
	if err != nil {
		return -1, err
	}
	if err := unix.MountSetattr(fd, "", unix.AT_EMPTY_PATH, &unix.MountAttr{Attr_set: unix.MOUNT_ATTR_RDONLY}); err != nil {
		return -1, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

// cloneMountInOwnNamespace serves a rootless caller, who may clone mounts only
// in a mount namespace that their user namespace owns.
func cloneMountInOwnNamespace(path string) (fd int, err error) {
	err = thread.Spare(func() (err error) {
		if err = unix.Unshare(unix.CLONE_NEWNS); err == nil {
			fd, err = cloneMount(path)
		}
		return err
	})
	return fd, err
}

func copySealed(running *os.File) (*os.File, error) {
	const flags = unix.MFD_CLOEXEC | unix.MFD_ALLOW_SEALING
	fd, err := unix.MemfdCreate("yoq", flags|unix.MFD_EXEC)
	if errors.Is(err, unix.EINVAL) { // MFD_EXEC came with Linux 6.3.
		fd, err = unix.MemfdCreate("yoq", flags)
	}
	if err != nil {
		return nil, err
	}
	sealed := os.NewFile(uintptr(fd), "yoq")
	if _, err = io.Copy(sealed, running); err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SEAL|unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_WRITE)
	}
	if err != nil {
		return nil, errors.Join(err, sealed.Close())
	}
	return sealed, nil
}
