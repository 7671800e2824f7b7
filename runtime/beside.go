package runtime

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"

	"golang.org/x/sys/unix"

	"yoq/internal/mountns"
	"yoq/internal/thread"
)

// StartBeside starts a program of the host, unconfined, in the container's PID
// namespace, so that it and all that it starts end with the container. It finds
// the container's files on the directory root, and the container's /proc as its
// own. With limited it is in the container's cgroups too.
//
// The container can see the program, so it must be idle: see [Options].
func (c *Container) StartBeside(ctx context.Context, cmd *exec.Cmd, root string, limited bool) error {
	mounts, mountsErr := c.Open("ns/mnt")
	pids, pidsErr := c.Open("ns/pid")
	defer closeAll(mounts, pids)
	if err := errors.Join(mountsErr, pidsErr); err != nil {
		return err
	}
	var files, proc *os.File
	defer func() { closeAll(files, proc) }()
	err := mountns.Do(mounts, func() (err error) {
		if files, err = cloneMount("/", unix.AT_RECURSIVE); err == nil {
			proc, err = cloneMount("/proc", unix.AT_SYMLINK_NOFOLLOW)
		}
		return err
	})
	if err != nil {
		return err
	}
	return thread.Spare(func() error {
		if limited {
			done, err := c.state.Cgroup.Adopt(ctx, cmd)
			if err != nil {
				return err
			}
			defer done()
		}
		if err := mountns.Unshare(); err != nil {
			return err
		}
		for target, mount := range map[string]*os.File{root: files, "/proc": proc} {
			if err := unix.MoveMount(int(mount.Fd()), "", unix.AT_FDCWD, target, unix.MOVE_MOUNT_F_EMPTY_PATH); err != nil {
				return &os.PathError{Op: "mount", Path: target, Err: err}
			}
		}
		for _, dir := range []string{"dev", "proc", "sys"} { // A runtime makes its own.
			_ = unix.Unmount(filepath.Join(root, dir), unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW) // It need not be there.
		}
		if err := unix.Setns(int(pids.Fd()), unix.CLONE_NEWPID); err != nil {
			return os.NewSyscallError("enter PID namespace", err)
		}
		return cmd.Start()
	})
}

func cloneMount(path string, flags uint) (*os.File, error) {
	fd, err := unix.OpenTree(unix.AT_FDCWD, path, unix.OPEN_TREE_CLONE|unix.OPEN_TREE_CLOEXEC|flags)
	if err != nil {
		return nil, &os.PathError{Op: "copy the container's mount", Path: path, Err: err}
	}
	return os.NewFile(uintptr(fd), path), nil
}
