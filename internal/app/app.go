// Package app makes an app's snapshot true, and keeps it so.
//
// Each apply is stored as a release before anything is started, and its rollout
// is stored at each step. Whoever holds the app's lock carries it out: the
// command that asked or, if that is killed, the monitor. Every task finds its
// containers by their roles and can be repeated, so nothing else is handed over.
//
// An app's locks come before the engine's, in this order:
//
//  1. its claim, which only keeps a second apply from starting, and is never waited for;
//  2. its own, held while its services' containers are changed;
//  3. its crons', held while one is started;
//  4. its alerts', held while they are watched.
package app

import (
	"context"
	"errors"
	"fmt"
	"os"

	"yoq/internal/engine"
	"yoq/internal/lock"
	"yoq/internal/state"
)

// Manager looks after the apps of one engine.
type Manager struct {
	engine   *engine.Engine
	site     Site
	db       *state.DB
	observer Observer
	// clustered is set if the site is not this machine, whose files and ports then mean nothing.
	clustered bool
}

// New returns a manager of apps on this host.
func New(e *engine.Engine, observer Observer) *Manager {
	return &Manager{engine: e, site: Host{e}, db: e.DB(), observer: observer}
}

// ErrBusy reports that another apply is under way.
var ErrBusy = errors.New("another apply is in progress")

func busy(app string) error {
	return fmt.Errorf("app %s: %w; wait for it, or end it with `yoq rollout cancel --app %[1]s`", app, ErrBusy)
}

func (m *Manager) claim(app string) (*os.File, error) {
	table, n := m.engine.Locks(claimLock, app)
	claim, err := table.Try(n)
	if errors.Is(err, lock.ErrHeld) {
		return nil, busy(app)
	}
	return claim, err
}

// locked runs work with one of an app's locks, unless ctx ends first.
func (m *Manager) locked(ctx context.Context, kind, app string, work func() error) error {
	table, n := m.engine.Locks(kind, app)
	var err error
	taken := make(chan *os.File)
	go func() {
		var held *os.File
		held, err = table.Take(n)
		select {
		case taken <- held:
		case <-ctx.Done():
			_ = held.Close()
		}
	}()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case held := <-taken:
		if err != nil {
			return err
		}
		defer held.Close()
		return work()
	}
}

const (
	claimLock = "claim"
	appLock   = "app"
	cronLock  = "crons"
)
