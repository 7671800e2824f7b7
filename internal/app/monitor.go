package app

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"yoq/internal/cgroup"
	"yoq/internal/engine"
	"yoq/internal/fdpass"
	"yoq/internal/lock"
	"yoq/internal/rundir"
	"yoq/internal/userns"
)

// monitor does what apps need between commands: it probes containers, routes
// requests, renews certificates, fires crons and carries on releases. It keeps
// nothing that the next could not read.
type monitor struct {
	*Manager
	log     *slog.Logger
	running map[string]runningDuty
	routing *routing
	leaving atomic.Bool
}

// Monitor is the main of [engine.MonitorProcess]. It returns when it has nothing to do.
func Monitor(ctx context.Context, home string) error {
	unix.CloseOnExec(userns.ExtraFD)
	claim := os.NewFile(userns.ExtraFD, "claim")
	ctx, stop := signal.NotifyContext(ctx, unix.SIGTERM, unix.SIGINT)
	defer stop()
	log := slog.New(slog.NewTextHandler(os.Stderr, nil)).With("process", engine.MonitorProcess)
	if err := cgroup.Detach(ctx, engine.MonitorProcess); err != nil {
		log.Warn("the monitor will end with the session that started it", "error", err)
	}
	if _, err := os.Stat(home); err != nil { // It must stay gone.
		return err
	}
	e, err := engine.Open(ctx, home)
	if err != nil {
		return err
	}
	m := &monitor{
		Manager: New(e, logObserver{log}),
		log:     log,
		running: map[string]runningDuty{},
	}
	m.routing = newRouting(ctx, m.Manager, log)
	socket, err := fdpass.Listen(m.monitorSocket())
	if err != nil {
		return err
	}
	defer socket.Close()
	defer func() {
		m.resign(claim)
		m.routing.stop()
	}()
	go m.answer(ctx, socket)
	replaced := false
	for {
		err := e.Until(ctx, func() (bool, error) {
			if _, err := os.Stat(home); err != nil {
				return true, err
			}
			duties, err := m.duties(ctx)
			replaced = rundir.Replaced()
			if err != nil && ctx.Err() == nil && m.routing.running() {
				log.Error("read what is stored", "error", err) // Ending would take the routes down.
				return replaced, nil
			}
			m.assign(ctx, duties)
			return len(duties) == 0 || replaced, err
		})
		m.dismiss()
		if err != nil {
			return ignoreCanceled(err)
		}
		// Whoever stored new work since our look may have seen the claim still held.
		m.resign(claim)
		if replaced {
			defer m.routing.outlast(ctx)
			return e.Monitor()
		}
		if duties, err := m.duties(ctx); err != nil || len(duties) == 0 {
			return err
		}
		if claim, err = e.ClaimMonitor(); errors.Is(err, lock.ErrHeld) {
			return nil
		} else if err != nil {
			return err
		}
		m.leaving.Store(false)
	}
}

func (m *monitor) resign(claim *os.File) {
	m.leaving.Store(true)
	_ = claim.Close()
}

func ignoreCanceled(err error) error {
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}
