// Package tracer finds out what a container looks at in its layers.
//
// overlayfs asks each lower layer for every name, from the top, until one has a
// file. So a FUSE layer on top, with the directories of those beneath and no
// files, hears of every lookup and listing, hit or miss, and carries no data.
// overlayfs remembers the answers, so it asks about each path once.
package tracer

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"yoq/internal/userns"
)

// ProcessName is the argv[0] at which the program must call [Serve].
//
// It is a process of its own because the launcher reads the container's files.
// Were that killed between its own request and its own answer, it would never end.
const ProcessName = "yoq-tracer"

// overlayfs stacks 500, and the tracer's and the mount points' are two.
const maxLayers = 498

// Trace is what was looked at.
type Trace struct {
	// Paths are absolute, with no symlink before the last element. They need not
	// exist. One that ends in a slash stands for that directory's listing.
	Paths []string
	// Gap says why they are not all there, if that is so.
	Gap error
}

// Tracer is a running one.
type Tracer struct {
	cmd            *exec.Cmd
	running        io.Closer // Its input: it ends when that does.
	output, stderr bytes.Buffer
}

// Start mounts on dir a layer to put on top of layers, which are bottom first.
// It moves the thread, which must be a spare one, to a new mount namespace. So
// only processes that the thread starts see the layer, and it goes with them.
func Start(dir string, layers []string) (*Tracer, error) {
	if len(layers) > maxLayers {
		return nil, fmt.Errorf("there are more than %d layers", maxLayers)
	}
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0) // Go's poller must not see it unmounted.
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: "/dev/fuse", Err: err}
	}
	device := os.NewFile(uintptr(fd), "/dev/fuse")
	defer device.Close()
	if err := mount(dir, fd); err != nil {
		return nil, err
	}
	t := new(Tracer)
	t.cmd = &exec.Cmd{
		Path: "/proc/self/exe", Args: append([]string{ProcessName}, layers...), Env: userns.Environ(),
		Stdout: &t.output, Stderr: &t.stderr, ExtraFiles: []*os.File{device},
		SysProcAttr: &syscall.SysProcAttr{Setpgid: true}, // Ctrl-C is for the launcher.
	}
	if t.running, err = t.cmd.StdinPipe(); err == nil {
		err = t.cmd.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("start the tracer: %w", err)
	}
	return t, nil
}

func mount(dir string, device int) error {
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return os.NewSyscallError("unshare", err)
	}
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return os.NewSyscallError("stop mounts from propagating", err)
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	options := fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d,allow_other", device, unix.S_IFDIR, os.Getuid(), os.Getgid())
	return os.NewSyscallError("mount FUSE", unix.Mount(ProcessName, dir, "fuse", unix.MS_RDONLY|unix.MS_NOSUID|unix.MS_NODEV, options))
}

// Finish ends the tracer. After an error, the container may have been refused files that are there.
func (t *Tracer) Finish() (Trace, error) {
	_ = t.running.Close()
	if err := t.cmd.Wait(); err != nil {
		return Trace{}, fmt.Errorf("the tracer failed: %w %.200s; build again, or with --cache=strict", err, &t.stderr)
	}
	return decode(t.output.String()), nil
}

// encode gives the gap and then the paths, with NULs between.
func (t Trace) encode() string {
	if t.Gap != nil {
		return t.Gap.Error()
	}
	return strings.Join(append([]string{""}, t.Paths...), "\x00")
}

func decode(text string) Trace {
	fields := strings.Split(text, "\x00")
	if fields[0] != "" {
		return Trace{Gap: errors.New(fields[0])}
	}
	return Trace{Paths: fields[1:]}
}
