package engine

import (
	"context"
	"io"
	"net/netip"
	"time"

	"yoq/internal/probe"
	"yoq/internal/proc"
	"yoq/internal/state"
	"yoq/internal/wait"
	"yoq/network"
	"yoq/runtime"
)

// Status is what a container is doing.
type Status string

// The statuses.
const (
	Created    Status = "created"
	Running    Status = "running"
	Paused     Status = "paused"
	Restarting Status = "restarting"
	Stopped    Status = "stopped"
)

// Container is a container's row, with what was observed of it.
type Container struct {
	state.Container
	Status Status
	// These are set only while it runs.
	PID           int
	Addr, Gateway netip.Addr
	Ports         []network.Port
	Services      []network.Service
	Draining      bool
	Health        probe.Health // zero if it is not checked
	// In a cluster it has a Node, and Trouble may say what keeps it from running there or moving on.
	Node, Trouble string

	run *runtime.Container
}

// Active reports whether the container runs, or is about to again.
func (c Container) Active() bool { return c.Status != Created && c.Status != Stopped }

func (e *Engine) observe(row state.Container) Container {
	c := Container{Container: row}
	c.run, _ = e.runOf(row) // It is nil unless the container runs.
	switch {
	case c.run != nil:
		c.Status, c.PID, c.Health = Running, c.run.PID(), e.healthOf(row)
		if c.run.Paused() {
			c.Status = Paused
		}
		if endpoint, err := e.addresses.Lookup(c.ID); err == nil {
			c.Addr, c.Gateway, c.Ports = endpoint.Addr, endpoint.Gateway(), endpoint.Ports
			c.Services, c.Draining = endpoint.Services, endpoint.Draining
		}
	case backingOff(row):
		c.Status = Restarting
	case row.Finished.IsZero():
		c.Status = Created
	default:
		c.Status = Stopped
	}
	return c
}

// current is observe, but first waits for a launch or a clean-up that is under way.
func (e *Engine) current(ctx context.Context, row state.Container) (Container, error) {
	c := e.observe(row)
	if c.run != nil || !row.Unfinished() {
		return c, nil
	}
	// A replica's launch may go on to wait, locked, for its predecessor to stop.
	for row.Config.Role != nil && e.run.Locks().Held(containerLock(row.ID)) {
		if err := wait.For(ctx, 2*time.Millisecond); err != nil {
			return c, err
		}
		if c = e.observe(row); c.run != nil {
			return c, nil
		}
	}
	err := e.locked(ctx, row.ID, func(settled *state.Container) error {
		// It may have ended only since, and then the row is all that we need.
		if c = e.observe(*settled); c.run == nil && settled.Unfinished() {
			var err error
			*settled, err = e.settle(ctx, row.ID)
			c = e.observe(*settled)
			return err
		}
		return nil
	})
	return c, err
}

// Containers lists all containers, newest first.
func (e *Engine) Containers(ctx context.Context) ([]Container, error) {
	rows, err := e.db.Containers(ctx)
	if err != nil {
		return nil, err
	}
	var all []Container
	for _, row := range rows {
		if c, err := e.current(ctx, row); err == nil {
			all = append(all, c)
		} else if state.IgnoreGone(err) != nil {
			all = append(all, e.observe(row)) // One in trouble must not hide the rest.
		}
	}
	return all, nil
}

// Container describes the container that ref names.
func (e *Engine) Container(ctx context.Context, ref string) (Container, error) {
	row, err := e.db.FindContainer(ctx, ref)
	if err != nil {
		return Container{}, err
	}
	return e.current(ctx, row)
}

// Processes lists what runs in the container.
func (c Container) Processes() ([]runtime.Process, error) {
	if c.run == nil {
		return nil, notRunning(c.Container)
	}
	return c.run.Processes()
}

// Listening returns the TCP ports of a container that has a network of its own.
func (c Container) Listening() map[uint16]bool {
	return c.tcp((*proc.TCPPorts).ReadListeners).Listening
}

func (c Container) tcp(read func(*proc.TCPPorts, io.Reader) error) (ports proc.TCPPorts) {
	if c.run == nil || !c.Addr.IsValid() {
		return ports
	}
	for _, name := range []string{"net/tcp", "net/tcp6"} {
		if table, err := c.run.Open(name); err == nil { // or it has ended, or has no IPv6
			_ = read(&ports, table)
			_ = table.Close()
		}
	}
	return ports
}

// ImageID returns the id of c's image, or "" if it has none to be read.
func (e *Engine) ImageID(c Container) string {
	if img, err := e.imageOf(c.Container); err == nil && img != nil {
		return img.ConfigDigest.String()
	}
	return ""
}
