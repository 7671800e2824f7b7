// Package uplink gives a rootless network namespace a way out, through pasta
// or else slirp4netns. Neither is let near the host's loopback, and neither
// outlives the process that started it.
package uplink

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"strings"
	"sync"
	"time"

	"yoq/internal/proc"
)

const (
	minBackoff = 50 * time.Millisecond
	maxBackoff = 30 * time.Second
)

// Supervisor keeps an uplink running whenever one can.
type Supervisor struct {
	ns      *os.File
	log     *slog.Logger
	cancel  context.CancelFunc
	settled chan struct{}
	settle  func()
	done    chan struct{}

	mu           sync.Mutex
	name, reason string
	running      *Driver
	bequeathed   bool
}

// Start connects ns in the background, beginning with the driver of an earlier
// Supervisor if that is not nil. ns must stay open until Stop or Bequeath.
func Start(ns *os.File, inherited *Driver, log *slog.Logger) *Supervisor {
	ctx, cancel := context.WithCancel(context.Background())
	s := &Supervisor{ns: ns, log: log, cancel: cancel, settled: make(chan struct{}), done: make(chan struct{})}
	s.settle = sync.OnceFunc(func() { close(s.settled) })
	go s.run(ctx, inherited)
	return s
}

// Settled is closed once the uplink first works, or is known not to.
func (s *Supervisor) Settled() <-chan struct{} { return s.settled }

// Status returns the program in use, or else why there is none.
func (s *Supervisor) Status() (name, reason string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.name, s.reason
}

// Stop ends the uplink and waits for it.
func (s *Supervisor) Stop() {
	s.cancel()
	<-s.done
}

func (s *Supervisor) run(ctx context.Context, inherited *Driver) {
	// The parent-death signal follows the thread that forked, so hold on to it.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	defer close(s.done)

	if inherited != nil && !s.adopt(ctx, inherited) {
		return
	}
	for backoff := minBackoff; ; backoff = min(2*backoff, maxBackoff) {
		began := time.Now()
		err := s.connect(ctx)
		if s.lose() || ctx.Err() != nil {
			s.set("", "stopped")
			return
		}
		s.set("", err.Error())
		if time.Since(began) > maxBackoff {
			backoff = minBackoff
		}
		select {
		case <-time.After(backoff):
		case <-ctx.Done():
		}
	}
}

// connect runs the first driver that starts, and returns why it ended.
func (s *Supervisor) connect(ctx context.Context) error {
	err := awaitDefaultRoute(ctx, func() {
		s.set("", "the host has no default route; the uplink starts when it gets one")
	})
	if err != nil {
		return err
	}
	var failures []string
	for _, d := range drivers() {
		p, err := d.start(ctx, s.ns)
		if err == nil {
			if id, err := proc.Identify(p.cmd.Process.Pid); err == nil {
				s.gain(&Driver{Name: d.name, Process: id})
			}
			s.set(d.name, "")
			return p.wait()
		}
		if !errors.Is(err, errNotInstalled) {
			s.log.Warn("start uplink", "error", err)
			failures = append(failures, err.Error())
		}
	}
	if len(failures) == 0 {
		return errors.New("neither pasta nor slirp4netns is installed; install the passt package")
	}
	return fmt.Errorf("%s; check that you can open /dev/net/tun", strings.Join(failures, "; "))
}

func (s *Supervisor) set(name, reason string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if name != s.name || reason != s.reason {
		s.log.Info("uplink", "driver", name, "reason", reason)
	}
	s.name, s.reason = name, reason
	s.settle()
}
