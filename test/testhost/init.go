package testhost

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// runInit is a host's PID 1. It furnishes the namespaces, starts the test and
// reaps orphans until that exits. The kernel then kills whatever is left.
func runInit(p *plan) (int, error) {
	if err := p.Cgroups.enter(); err != nil {
		return 0, err
	}
	defer p.Cgroups.thaw()
	if err := mountPrivately(p.Dir); err != nil {
		return 0, err
	}

	test, err := os.StartProcess("/proc/self/exe", os.Args, &os.ProcAttr{Files: []*os.File{os.Stdin, os.Stdout, os.Stderr}})
	if err != nil {
		return 0, err
	}
	for {
		var status unix.WaitStatus
		pid, err := unix.Wait4(-1, &status, 0, nil)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return 0, err
		case pid == test.Pid && status.Signaled():
			return 0, fmt.Errorf("the test died of %v", status.Signal())
		case pid == test.Pid:
			return status.ExitStatus(), nil
		}
	}
}

// mountPrivately replaces what a test may write to. /sys stays the machine's.
func mountPrivately(dir string) error {
	// First, so that no mount below reaches the machine.
	if err := mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return err
	}
	// A mount that yoq leaks must show here, as it would under systemd, whose mounts are shared.
	if err := mount("", "/", "", unix.MS_REC|unix.MS_SHARED, ""); err != nil {
		return err
	}
	err := errors.Join(
		mount("proc", "/proc", "proc", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, ""),
		mount("run", "/run", "tmpfs", 0, "mode=0755"),
		mount("shm", "/dev/shm", "tmpfs", unix.MS_NOSUID|unix.MS_NODEV, ""),
		mountCopy("/etc", "/etc", filepath.Join(dir, "etc")),
	)
	if err != nil {
		return err
	}
	return errors.Join(openDevice("/dev/net/tun", 200), openDevice("/dev/fuse", 229))
}

// openDevice lets everyone open a miscellaneous device. udev does so for these, but not every machine runs udev.
func openDevice(path string, minor uint32) error {
	node := filepath.Join("/run", filepath.Base(path))
	if err := unix.Mknod(node, unix.S_IFCHR, int(unix.Mkdev(10, minor))); err != nil {
		return fmt.Errorf("make %s: %w", node, err)
	}
	return errors.Join(os.Chmod(node, 0o666), mount(node, path, "", unix.MS_BIND, ""))
}

// mountCopy shows original at target, and keeps all changes to it in scratch.
func mountCopy(original, target, scratch string) error {
	upper, work := filepath.Join(scratch, "upper"), filepath.Join(scratch, "work")
	if err := errors.Join(os.MkdirAll(target, 0o755), os.MkdirAll(upper, 0o755), os.MkdirAll(work, 0o755)); err != nil {
		return err
	}
	// Without volatile, unmounting would sync the whole disk.
	return mount("overlay", target, "overlay", 0, fmt.Sprintf("lowerdir=%s,upperdir=%s,workdir=%s,volatile", original, upper, work))
}

func mount(source, target, fstype string, flags uintptr, options string) error {
	if err := unix.Mount(source, target, fstype, flags, options); err != nil {
		return &os.PathError{Op: "mount", Path: target, Err: err}
	}
	return nil
}
