package uplink

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"yoq/internal/netns"
)

const (
	tapName      = "tap0"
	startTimeout = 10 * time.Second

	// nsPath is the driver's standard input. pasta first drops the right to
	// look into another process, and closes the descriptors above stderr.
	nsPath = "/proc/self/fd/0"
)

var errNotInstalled = errors.New("not installed")

// A driver is a program that turns a tap device's packets into socket calls.
type driver struct {
	name string
	// prepare points cmd at nsPath, and has it write to ready once it
	// carries packets.
	prepare func(cmd *exec.Cmd, ready *os.File)
}

// drivers returns the choices, best first.
func drivers() []driver {
	return []driver{
		{"pasta", func(cmd *exec.Cmd, ready *os.File) {
			cmd.Stdout = ready
			cmd.Args = append(cmd.Args,
				"--foreground", "--quiet", "--stderr", "--pid", "/proc/self/fd/1",
				"--netns", nsPath, "--no-netns-quit", "--ns-ifname", tapName, "--config-net", "--ipv4-only",
				// With a copy of the host's address, its default, the real one is out of reach.
				"--address", "10.0.2.100", "--netmask", "24", "--gateway", "10.0.2.2",
				"--no-map-gw", "--no-dhcp",
				"--tcp-ports", "none", "--udp-ports", "none", "--tcp-ns", "none", "--udp-ns", "none")
		}},
		{"slirp4netns", func(cmd *exec.Cmd, ready *os.File) {
			cmd.ExtraFiles = []*os.File{ready}
			cmd.Args = append(cmd.Args,
				"--configure", "--ready-fd=3", "--mtu=65520", "--disable-host-loopback", "--disable-dns",
				"--enable-sandbox", "--enable-seccomp", "--netns-type=path", nsPath, tapName)
		}},
	}
}

type process struct {
	name   string
	cmd    *exec.Cmd
	stderr tail
}

// start returns once the driver is ready. It is killed when ctx ends, or the
// calling thread does.
func (d driver) start(ctx context.Context, ns *os.File) (*process, error) {
	path, err := exec.LookPath(d.name)
	if err != nil {
		return nil, errNotInstalled
	}
	if err := netns.Do(ns, deleteTap); err != nil {
		return nil, fmt.Errorf("delete the old %s: %w", tapName, err)
	}
	ready, readyWriter, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer func() { _ = ready.Close() }()

	p := &process{name: d.name, cmd: exec.CommandContext(ctx, path)}
	p.cmd.Dir = "/"
	p.cmd.Stdin, p.cmd.Stderr = ns, &p.stderr
	p.cmd.WaitDelay = time.Second
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	d.prepare(p.cmd, readyWriter)
	err = p.cmd.Start()
	_ = readyWriter.Close()
	if err != nil {
		return nil, err
	}

	_ = ready.SetReadDeadline(time.Now().Add(startTimeout))
	if _, err := ready.Read(make([]byte, 16)); err != nil {
		_ = p.cmd.Process.Kill()
		return nil, p.wait()
	}
	return p, nil
}

// wait returns why the driver ended, which is never expected.
func (p *process) wait() error {
	_ = p.cmd.Wait()
	return fmt.Errorf("%s ended (%s)%s", p.name, p.cmd.ProcessState, p.stderr.lastWords())
}

// deleteTap clears away the device of a driver that is still dying.
func deleteTap() error {
	tap, err := netlink.LinkByName(tapName)
	if err == nil {
		err = netlink.LinkDel(tap)
	}
	if errors.As(err, &netlink.LinkNotFoundError{}) || errors.Is(err, syscall.ENODEV) {
		return nil
	}
	return err
}

// tail keeps the end of what is written to it.
type tail struct{ text []byte }

func (t *tail) Write(p []byte) (int, error) {
	const limit = 4096
	t.text = append(t.text, p...)
	t.text = t.text[max(0, len(t.text)-limit):]
	return len(p), nil
}

// lastWords returns the last line of substance, as a suffix for a message.
func (t *tail) lastWords() (words string) {
	for line := range bytes.Lines(t.text) {
		// pasta complains of a missing syslog after every line.
		if text := strings.TrimSpace(string(line)); text != "" && !strings.HasSuffix(text, "to syslog") {
			words = ": " + text
		}
	}
	return words
}
