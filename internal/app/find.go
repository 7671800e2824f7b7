package app

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/state"
)

// Here names the app that was applied from the working directory or the
// nearest above it, or is empty.
func (m *Manager) Here(ctx context.Context) string {
	apps, _ := m.db.Apps(ctx)
	cwd, _ := os.Getwd()
	var best state.App
	for _, a := range apps {
		nearer := len(a.Dir) > len(best.Dir) || a.Dir == best.Dir && a.Enabled && !best.Enabled
		if nearer && a.Dir != "" && strings.HasPrefix(cwd+"/", a.Dir+"/") {
			best = a
		}
	}
	return best.Name
}

// AppliedFrom names the only app that was applied from the directory of the
// first of files, or with none from the working directory; or is empty.
func (m *Manager) AppliedFrom(ctx context.Context, files []string) string {
	dir, _ := os.Getwd()
	if len(files) > 0 {
		dir, _ = filepath.Abs(filepath.Dir(files[0]))
	}
	apps, _ := m.db.Apps(ctx)
	apps = slices.DeleteFunc(apps, func(a state.App) bool { return a.Dir != dir })
	if len(apps) > 1 {
		apps = slices.DeleteFunc(apps, func(a state.App) bool { return !a.Enabled })
	}
	if len(apps) != 1 {
		return ""
	}
	return apps[0].Name
}

// FindUnlessContainer is [Manager.Find] where a container will do too, and then
// returns no name. A container's own name wins, but not the start of its id.
func (m *Manager) FindUnlessContainer(ctx context.Context, ref string) (app, name string, err error) {
	if c, err := m.db.FindContainer(ctx, ref); err == nil && (c.ID == ref || !strings.HasPrefix(c.ID, ref) || strings.EqualFold(c.Name, ref)) {
		return "", "", nil
	}
	app, name, err = m.Find(ctx, ref)
	if strings.LastIndexByte(ref, '/') <= 0 {
		err = state.IgnoreGone(err)
	}
	return app, name, err
}

// Find says which workload a user means by "NAME" or "APP/NAME". A bare name is
// that of the app here, or of the only app that has one so called.
func (m *Manager) Find(ctx context.Context, ref string) (app, name string, err error) {
	app, name, qualified := strings.Cut(ref, "/")
	if !qualified {
		app, name = "", ref
	}
	apps, err := m.db.Apps(ctx)
	if err != nil {
		return "", "", err
	}
	var owners []string
	for _, a := range apps {
		if qualified && a.Name != app {
			continue
		}
		members, err := m.db.Members(ctx, a.Name, name)
		has := len(members) > 0
		if !has && err == nil && a.Enabled {
			var r Release
			r, err = m.effective(ctx, a)
			_, has = workloadsOf(r.Snapshot)[name]
		}
		if err != nil {
			return "", "", err
		}
		if has && name != "" {
			owners = append(owners, a.Name)
		}
	}
	switch here := m.Here(ctx); {
	case slices.Contains(owners, here):
		return here, name, nil
	case len(owners) == 1:
		return owners[0], name, nil
	case len(owners) > 1:
		return "", "", fmt.Errorf("the apps %s each have a %s; write %s/%[2]s, or go to the app's directory", strings.Join(owners, " and "), name, owners[0])
	}
	return "", "", fmt.Errorf("service %q %w; `yoq status` lists them", ref, state.ErrNotFound)
}

// Replica returns a running container of a workload: the one with this number
// or, with 0, the first.
func (m *Manager) Replica(ctx context.Context, app, name string, number int) (engine.Container, error) {
	members, err := m.site.Members(ctx, app, name)
	if err != nil {
		return engine.Container{}, err
	}
	members = slices.DeleteFunc(members, func(c engine.Container) bool { return !isUp(c) || number != 0 && c.Config.Role.Replica != number })
	if len(members) == 0 && number != 0 {
		return engine.Container{}, fmt.Errorf("replica %d of %s is not running; `yoq status -v` lists them", number, name)
	} else if len(members) == 0 {
		return engine.Container{}, fmt.Errorf("%s is not running; `yoq up` starts it", name)
	}
	rank := func(c engine.Container) int {
		if c.Config.Role.Stage != container.Current {
			return 1 << 20
		}
		return c.Config.Role.Replica
	}
	return slices.MinFunc(members, func(a, b engine.Container) int { return rank(a) - rank(b) }), nil
}
