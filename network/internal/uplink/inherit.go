package uplink

import (
	"context"

	"golang.org/x/sys/unix"

	"yoq/internal/proc"
)

// Driver is a running pasta or slirp4netns. Every outward connection is a
// socket of that process, so it passes from one [Supervisor] to the next.
type Driver struct {
	Name    string        `json:"name"`
	Process proc.Identity `json:"process"`

	inherited bool
}

// Bequeath returns the driver, if one runs, and starts no other. It dies with
// the process that started it, which must therefore [Supervisor.Wait].
func (s *Supervisor) Bequeath() *Driver {
	s.mu.Lock()
	running := s.running
	s.bequeathed = true
	s.mu.Unlock()
	if running == nil || running.inherited {
		s.Stop()
	}
	return running
}

// Wait returns once s has no driver of its own left.
func (s *Supervisor) Wait() { <-s.done }

func (s *Supervisor) gain(d *Driver) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.running = d
}

// lose reports whether the driver had been bequeathed.
func (s *Supervisor) lose() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.running = nil
	return s.bequeathed
}

// adopt supervises another's driver while it lasts, and reports whether to start a new one.
func (s *Supervisor) adopt(ctx context.Context, d *Driver) bool {
	process, err := d.Process.Open()
	if err != nil {
		return true
	}
	defer process.Close()
	s.gain(&Driver{d.Name, d.Process, true})
	s.set(d.Name, "")
	_ = process.Wait(ctx)
	if s.lose() {
		return false
	}
	d.Kill()
	return ctx.Err() == nil
}

// Kill ends d, if it still runs, and waits for it.
func (d *Driver) Kill() { _ = d.Process.End(context.Background(), unix.SIGKILL) }
