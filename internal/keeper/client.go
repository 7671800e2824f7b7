package keeper

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"yoq/bpf"
	"yoq/internal/fdpass"
	"yoq/internal/lock"
	"yoq/internal/rundir"
	"yoq/internal/userns"
	"yoq/network"
	"yoq/runtime"
)

// Client talks to the keeper of a runtime directory. It is safe for concurrent use.
type Client struct{ Dir rundir.Dir }

var errAbsent = errors.New("no keeper is running")

// Enter puts an ordinary user's process into their user namespace. If it is not
// there yet, Enter starts the keeper and executes the program afresh, so it
// must be called before the program has had any effect.
func (c Client) Enter() error {
	if !userns.Outside() {
		return nil
	}
	const attempts = "_YOQ_ATTEMPTS"
	tried := os.Getenv(attempts)
	if len(tried) >= 3 {
		return fmt.Errorf("join the keeper's user namespace: %w; `yoq doctor` says how to allow them", cmp.Or(userns.JoinError(), errAbsent))
	}
	if err := c.Ensure(); err != nil {
		return err
	}
	return syscall.Exec(rundir.Executable(), os.Args, append(userns.Environ(), attempts+"="+tried+"x"))
}

// Ensure starts the keeper unless it is running.
func (c Client) Ensure() error {
	if c.running() {
		return nil
	}
	// The new keeper shares this lock until it listens, and an old one holds
	// it while it leaves.
	turn, err := lock.Dir(string(c.Dir))
	if err != nil {
		return err
	}
	defer turn.Close()
	if c.running() {
		return nil
	}
	ready, keeperEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer ready.Close()
	existing := c.survivingNamespace()
	err = c.Dir.Background([]string{ProcessName}, existing, turn, keeperEnd)
	closeFile(existing)
	if err = errors.Join(err, keeperEnd.Close()); err != nil {
		return err
	}
	if _, err := ready.Read(make([]byte, 1)); err != nil {
		return fmt.Errorf("the keeper did not start; %s has the reason", c.Dir.Log())
	}
	return nil
}

func (c Client) running() bool {
	conn, err := fdpass.Dial(c.Dir.KeeperSocket())
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}

// survivingNamespace finds the user namespace of a keeper that was killed. Only
// from there can its containers be managed, and it is the parent of theirs.
// With no container, a command may still be in it.
func (c Client) survivingNamespace() *os.File {
	if !userns.Outside() {
		return nil
	}
	for _, running := range liveContainers(c.Dir) {
		if parent, err := parentNamespace(running); err == nil {
			return parent
		}
	}
	if member := c.Dir.Member(); member != 0 {
		if ns, err := os.Open(fmt.Sprintf("/proc/%d/ns/user", member)); err == nil {
			return ns
		}
	}
	return nil
}

func parentNamespace(c *runtime.Container) (*os.File, error) {
	ns, err := c.Open("ns/pid")
	if err != nil {
		return nil, err
	}
	defer ns.Close()
	// By way of the PID namespace, which the container cannot leave.
	owner, err := unix.IoctlRetInt(int(ns.Fd()), unix.NS_GET_USERNS)
	if err != nil {
		return nil, err
	}
	defer unix.Close(owner)
	parent, err := unix.IoctlRetInt(owner, unix.NS_GET_PARENT)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(parent), "user namespace"), nil
}

func (c Client) callOnce(req request, file *os.File) (response, *os.File, error) {
	var resp response
	line, err := json.Marshal(req)
	if err != nil {
		return resp, nil, err
	}
	conn, err := fdpass.Dial(c.Dir.KeeperSocket())
	if err != nil {
		return resp, nil, errAbsent
	}
	defer conn.Close()
	if err = conn.Send(append(line, '\n'), file); err == nil {
		err = json.NewDecoder(conn).Decode(&resp)
	}
	switch {
	case errors.Is(err, io.EOF) || errors.Is(err, unix.EPIPE) || errors.Is(err, unix.ECONNRESET):
		err = errAbsent // It was leaving, or was killed.
	case resp.Error != "":
		err = errors.New(resp.Error)
	}
	return resp, conn.Take(), err
}

// call starts a keeper if there is none. Every operation can be repeated.
func (c Client) call(req request, file *os.File) (response, *os.File, error) {
	for range 3 {
		if resp, answer, err := c.callOnce(req, file); !errors.Is(err, errAbsent) {
			return resp, answer, err
		}
		if err := c.Ensure(); err != nil {
			return response{}, nil, err
		}
	}
	return response{}, nil, fmt.Errorf("the keeper keeps exiting; %s has the reason", c.Dir.Log())
}

// Sync has the keeper serve what a container has in the registry, and guard its
// link. It returns the network namespace of the bridge.
func (c Client) Sync(id string) (*os.File, error) {
	_, bridge, err := c.call(request{opSync, id}, nil)
	return bridge, err
}

// Forget has the keeper stop serving a container that has left the registry.
func (c Client) Forget(id string) error {
	_, _, err := c.call(request{opForget, id}, nil)
	return err
}

// KeepTerminal has the keeper hold a container's pty master until it ends. The
// container would be hung up on if its supervisor, dying, closed the only copy.
func (c Client) KeepTerminal(id string, master *os.File) error {
	_, _, err := c.call(request{opKeepTerminal, id}, master)
	return err
}

// Terminal returns what was given to [Client.KeepTerminal], or nil.
func (c Client) Terminal(id string) (*os.File, error) {
	_, master, err := c.call(request{opTerminal, id}, nil)
	return master, err
}

// Network describes the network, or is nil if no keeper has it up.
func (c Client) Network() *network.Status {
	resp, _, _ := c.callOnce(request{Op: opStatus}, nil)
	return resp.Network
}

// Reload has the keeper act on whatever has changed in the registry about the
// containers that it serves, and in its settings.
func (c Client) Reload() error {
	if running, err := c.Dir.Containers(); err != nil || len(running) == 0 && !c.running() {
		return err
	}
	_, _, err := c.call(request{Op: opReload}, nil)
	return err
}

// Follow has the keeper act on what the registry has of a cluster's other hosts.
func (c Client) Follow() error {
	_, _, err := c.call(request{Op: opFollow}, nil)
	return err
}

// Metrics returns the network's counters, which are empty if it is not up.
func (c Client) Metrics() (network.Metrics, error) {
	resp, _, err := c.callOnce(request{Op: opMetrics}, nil)
	if errors.Is(err, errAbsent) {
		err = nil
	}
	return resp.Metrics, err
}

// Relayed is [network.Host.Connections] for a container. With no keeper there are none.
func (c Client) Relayed(id string) (int, error) {
	resp, _, err := c.callOnce(request{opRelayed, id}, nil)
	if errors.Is(err, errAbsent) {
		err = nil
	}
	return resp.Relayed, err
}

// BlockIO returns each running container's counts since the keeper started, by id.
func (c Client) BlockIO() (map[string]bpf.BlockIO, error) {
	resp, _, err := c.call(request{Op: opBlockIO}, nil)
	return resp.BlockIO, err
}

// Occupancy says how full the keeper's BPF maps are. With no keeper there are none.
func (c Client) Occupancy() ([]bpf.Occupancy, error) {
	resp, _, err := c.callOnce(request{Op: opOccupancy}, nil)
	if errors.Is(err, errAbsent) {
		err = nil
	}
	return resp.Maps, err
}

func closeFile(f *os.File) {
	if f != nil {
		_ = f.Close()
	}
}
