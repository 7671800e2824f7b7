// Package tracer finds out what a container looks at in its layers.
//
// overlayfs asks each lower layer for every name, from the top, until one has a
// file. So a FUSE layer on top, with the directories of those beneath and no
// files, hears of every lookup and listing, hit or miss, and carries no data.
// overlayfs remembers the answers, so it asks about each path once.
package tracer

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"yoq/internal/fdpass"
	"yoq/internal/mountns"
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

// A Tracer serves any number of layers from one process, which its first Mount starts.
type Tracer struct {
	mu      sync.Mutex
	cmd     *exec.Cmd
	control *fdpass.Conn // The process ends when this does.
}

func (t *Tracer) start() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.cmd != nil {
		return nil
	}
	control, far, err := fdpass.Pair()
	if err != nil {
		return err
	}
	defer far.Close()
	cmd := &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{ProcessName}, Env: userns.Environ(), Stdin: far, Stderr: os.Stderr,
		SysProcAttr: &syscall.SysProcAttr{Setpgid: true}, // Ctrl-C is for the launcher.
	}
	if err := cmd.Start(); err != nil {
		return errors.Join(fmt.Errorf("start the tracer: %w", err), control.Close())
	}
	t.cmd, t.control = cmd, control
	return nil
}

// Close ends the process, if there is one.
func (t *Tracer) Close() {
	if t.cmd != nil {
		_ = t.control.Close()
		_ = t.cmd.Wait() // Each layer has had its own verdict.
	}
}

// Mounted is one container's layer.
type Mounted struct{ conn *fdpass.Conn }

// Mount mounts on dir a layer to put on top of layers, which are bottom first.
// It moves the thread, which must be a spare one, to a new mount namespace. So
// only processes that the thread starts see the layer, and it goes with them.
func (t *Tracer) Mount(dir string, layers []string) (*Mounted, error) {
	if len(layers) > maxLayers {
		return nil, fmt.Errorf("there are more than %d layers", maxLayers)
	}
	device, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: "/dev/fuse", Err: err}
	}
	defer unix.Close(device)
	if err := t.start(); err != nil {
		return nil, err
	}
	if err := mount(dir, device); err != nil {
		return nil, err
	}
	conn, far, err := fdpass.Pair()
	if err != nil {
		return nil, err
	}
	err = errors.Join(t.control.SendFDs([]byte{0}, []int{device, int(far.Fd())}), far.Close())
	if err == nil {
		err = writeList(conn, layers)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("reach the tracer: %w", err), conn.Close())
	}
	return &Mounted{conn}, nil
}

func mount(dir string, device int) error {
	if err := mountns.Unshare(); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil {
		return err
	}
	options := fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d,allow_other", device, unix.S_IFDIR, os.Getuid(), os.Getgid())
	return os.NewSyscallError("mount FUSE", unix.Mount(ProcessName, dir, "fuse", unix.MS_RDONLY|unix.MS_NOSUID|unix.MS_NODEV, options))
}

// Finish returns the trace, once the container has ended. An error means that the
// container may have been refused files that are there, so its work is not to be used.
func (m *Mounted) Finish() (Trace, error) {
	defer m.conn.Close()
	_ = m.conn.CloseWrite() // If that fails, so will the reads.
	reply := bufio.NewReader(m.conn)
	gaps, gapsErr := readList(reply)
	paths, pathsErr := readList(reply)
	if gapsErr != nil || pathsErr != nil {
		return Trace{}, errors.New("the tracer has died; build again, or with --cache=strict")
	}
	if len(gaps) > 0 {
		return Trace{Gap: errors.New(gaps[0])}, nil
	}
	return Trace{Paths: paths}, nil
}

// writeList ends each text with a NUL, and the list with an empty text.
func writeList(w io.Writer, list []string) error {
	_, err := io.WriteString(w, strings.Join(append(slices.Clip(list), "", ""), "\x00"))
	return err
}

func readList(r *bufio.Reader) (list []string, _ error) {
	for {
		text, err := r.ReadString(0)
		if err != nil || len(text) == 1 {
			return list, err
		}
		list = append(list, text[:len(text)-1])
	}
}
