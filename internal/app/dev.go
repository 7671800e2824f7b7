package app

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/inroot"
	"yoq/internal/inroot/tartree"
	"yoq/internal/state"
	"yoq/manifest"
)

// Live acts on an app for `up --dev`.
type Live struct {
	m       *Manager
	app     string
	options Options
	turn    sync.Mutex // Applies wait for each other, where commands are refused.
}

// Live returns a way to change an app as its files do.
func (m *Manager) Live(app string, o Options) *Live {
	o.Quick = true
	return &Live{m: m, app: app, options: o}
}

// First applies the app as `up` does.
func (l *Live) First(ctx context.Context, app *manifest.App) error {
	l.turn.Lock()
	defer l.turn.Unlock()
	_, err := l.m.Apply(ctx, app, l.options)
	return err
}

// Apply builds only the images in rebuild, and those whose settings have changed.
func (l *Live) Apply(ctx context.Context, app *manifest.App, rebuild []string) error {
	if app.App != l.app {
		return fmt.Errorf("the app's name has changed to %s; run `yoq up --dev` again", app.App)
	}
	l.turn.Lock()
	defer l.turn.Unlock()
	current, _ := l.m.Current(ctx, l.app) // With none, all is built.
	was, now := workloadsOf(current.Snapshot), workloadsOf(app.Snapshot)
	o := l.options
	o.Recreate, o.Keep, o.Pull = false, false, ""
	o.Stale = func(name string) bool {
		return slices.Contains(rebuild, name) || slices.Contains(differingKeys(was[name], now[name]), "build")
	}
	_, err := l.m.Apply(ctx, app, o)
	return err
}

func (l *Live) each(ctx context.Context, service string, act func(engine.Container) error) error {
	members, err := l.m.engine.Members(ctx, l.app, service)
	members = slices.DeleteFunc(members, func(c engine.Container) bool { return c.Config.Role.Stage != container.Current })
	return errors.Join(err, inParallel(members, func(c engine.Container) error { return state.IgnoreGone(act(c)) }))
}

// Restart restarts a service's replicas, also those that have exited.
func (l *Live) Restart(ctx context.Context, service string, beforeExec func()) error {
	if row, err := l.m.db.App(ctx, l.app); err != nil || row.Overrides[service].Disabled {
		return err
	}
	return l.each(ctx, service, func(c engine.Container) error {
		return l.m.engine.RestartAfter(ctx, c.ID, nil, func(context.Context) error {
			beforeExec()
			return nil
		})
	})
}

// Sync copies paths from beneath from to beneath to in each replica, and deletes those that are gone.
func (l *Live) Sync(ctx context.Context, service, from, to string, paths []string) error {
	host, err := inroot.OpenRoot("/")
	if err != nil {
		return err
	}
	defer host.Close()
	return l.each(ctx, service, func(c engine.Container) error {
		return l.m.engine.WithFiles(ctx, c.ID, func(root *os.File) (errs error) {
			for _, p := range paths {
				inside := tartree.Path{Root: root, Untrusted: path.Join(to, p)}
				outside := tartree.Path{Root: host, Untrusted: filepath.Join(from, p)}
				errs = errors.Join(errs, syncPath(ctx, inside, outside))
			}
			return errs
		})
	})
}

func syncPath(ctx context.Context, to, from tartree.Path) error {
	parent, err := inroot.MkdirAll(to.Root, path.Dir(to.Untrusted), 0o755)
	if err != nil {
		return err
	}
	defer parent.Close()
	info, err := os.Lstat(from.Untrusted)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return inroot.RemoveAllAt(parent, path.Base(to.Untrusted))
	case err != nil:
		return err
	case info.IsDir():
		from.Untrusted += "/."
	}
	return tartree.Copy(ctx, to, from, tartree.CopyOptions{})
}

// Exec runs a command in each running replica.
func (l *Live) Exec(ctx context.Context, service string, command []string) error {
	return l.each(ctx, service, func(c engine.Container) error {
		if !isUp(c) {
			return nil
		}
		a, err := l.m.engine.Exec(ctx, c.ID, engine.ExecRequest{Args: command})
		if err != nil {
			return err
		}
		defer a.Close()
		defer context.AfterFunc(ctx, a.Close)()
		exit, err := a.Copy(io.Discard, io.Discard)
		if err == nil && exit.Code != 0 {
			err = fmt.Errorf("`%s` exited with status %d", strings.Join(command, " "), exit.Code)
		}
		return err
	})
}

// PIDs returns the host's PID of each running replica.
func (l *Live) PIDs(ctx context.Context, service string) (pids []int) {
	members, _ := l.m.engine.Members(ctx, l.app, service)
	for _, c := range members {
		if c.PID != 0 {
			pids = append(pids, c.PID)
		}
	}
	return pids
}
