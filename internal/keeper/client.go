package keeper

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"yoq/bpf"
	"yoq/internal/fdpass"
	"yoq/internal/rundir"
	"yoq/network"
)

// Client talks to the keeper of a runtime directory. It is safe for concurrent use.
type Client struct{ Dir rundir.Dir }

var errAbsent = errors.New("no keeper is running")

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

// inquire starts no keeper. With none, the response is empty.
func (c Client) inquire(req request) (response, error) {
	resp, _, err := c.callOnce(req, nil)
	if errors.Is(err, errAbsent) {
		return response{}, nil
	}
	return resp, err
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
	resp, _ := c.inquire(request{Op: opStatus})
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
	resp, err := c.inquire(request{Op: opMetrics})
	return resp.Metrics, err
}

// Relayed is [network.Host.Connections] for a container. With no keeper there are none.
func (c Client) Relayed(id string) (int, error) {
	resp, err := c.inquire(request{opRelayed, id})
	return resp.Relayed, err
}

// BlockIO returns each running container's counts since the keeper started, by id.
func (c Client) BlockIO() (map[string]bpf.BlockIO, error) {
	resp, _, err := c.call(request{Op: opBlockIO}, nil)
	return resp.BlockIO, err
}

// Occupancy says how full the keeper's BPF maps are. With no keeper there are none.
func (c Client) Occupancy() ([]bpf.Occupancy, error) {
	resp, err := c.inquire(request{Op: opOccupancy})
	return resp.Maps, err
}

func closeFile(f *os.File) {
	if f != nil {
		_ = f.Close()
	}
}
