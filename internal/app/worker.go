package app

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/manifest"
	"yoq/runtime"
)

// Run starts a worker or a cron once, after those of its dependencies that are
// not running yet, unless o says Alone. Its container goes when it ends.
func (m *Manager) Run(ctx context.Context, app *manifest.App, name string, command []string, o Options, console engine.Console) (*engine.Attachment, error) {
	g, err := m.oneOff(ctx, app, name, command, o)
	if err != nil {
		return nil, err
	}
	req := g.Members[0]
	req.Config.AutoRemove, req.Config.Interactive = true, console.Input
	return m.engine.Run(ctx, req.Request, console)
}

// IsMesh reports whether a worker has several ranks, and so needs [Manager.RunToEnd].
func IsMesh(app *manifest.App, name string) bool { return workloadsOf(app.Snapshot)[name].mesh != nil }

// RunToEnd is [Manager.Run] on any site. It passes the output on afterwards, and returns the exit status.
// The first rank that fails ends the others.
func (m *Manager) RunToEnd(ctx context.Context, app *manifest.App, name string, command []string, o Options, output io.Writer) (status int, err error) {
	g, err := m.oneOff(ctx, app, name, command, o)
	if err != nil {
		return 0, err
	}
	ranks, err := m.startOneOff(ctx, g, IsMesh(app, name))
	if err == nil {
		status, err = m.awaitRanks(ctx, ranks)
	}
	if ctx.Err() != nil && m.clustered { // Its leader has gone, and it goes on.
		return 0, err
	}
	ctx = context.WithoutCancel(ctx)
	write := func(r runtime.Record) error {
		_, err := output.Write(r.Data)
		return err
	}
	for _, c := range ranks {
		err = errors.Join(err, m.site.Halt(ctx, c.ID, nil), m.site.Logs(ctx, c.ID, engine.LogOptions{Tail: -1}, write), m.site.Discard(ctx, c))
	}
	return status, err
}

// startOneOff returns the containers that it has made, also if it fails.
func (m *Manager) startOneOff(ctx context.Context, g Gang, mesh bool) ([]engine.Container, error) {
	if mesh {
		ranks, err := m.assembleMesh(ctx, g)
		if err != nil {
			return ranks, err
		}
		return ranks, m.startRanks(ctx, ranks)
	}
	id, err := m.site.Launch(ctx, g.Members[0], true)
	if err != nil {
		return nil, err
	}
	return []engine.Container{g.Members[0].madeAs(id)}, nil
}

// awaitRanks returns once all have ended, or one has failed.
func (m *Manager) awaitRanks(ctx context.Context, ranks []engine.Container) (status int, err error) {
	err = m.site.Until(ctx, func() (bool, error) {
		for i := range ranks {
			c, err := m.site.Container(ctx, ranks[i].ID)
			if err != nil {
				return false, err
			}
			ranks[i] = c
			if !c.Active() {
				status = cmp.Or(status, c.ExitCode)
			}
		}
		return status != 0 || !slices.ContainsFunc(ranks, engine.Container.Active), nil
	})
	return status, err
}

func (m *Manager) oneOff(ctx context.Context, app *manifest.App, name string, command []string, o Options) (g Gang, _ error) {
	all := workloadsOf(app.Snapshot)
	w, known := all[name]
	lasts := func(name string) bool {
		return all[name].kind == container.Service || all[name].kind == container.Training
	}
	if !known || lasts(name) {
		names := slices.DeleteFunc(all.names(), lasts)
		if len(names) == 0 {
			return g, fmt.Errorf("the app has no worker; add [worker.%s] to its manifest", name)
		}
		return g, fmt.Errorf("the app has no worker %q; it has %s", name, strings.Join(names, ", "))
	}
	if !o.Alone {
		if err := m.startDependencies(ctx, app, w, o); err != nil {
			return g, err
		}
	}
	r := newRelease(Record{Snapshot: app.Snapshot, Images: map[string]string{}, Scope: []string{name}, Manner: o.Manner})
	if err := m.prepare(ctx, &r.Record, app.Environment, o); err != nil {
		return g, err
	}
	if len(command) > 0 {
		w.Command = command
	}
	tmpl, err := m.template(ctx, r, newTranslator(r.Snapshot, o.Sensitive), w)
	if err != nil {
		return g, err
	}
	g.Ranks = w.replicas(state.Override{})
	for rank := range g.Ranks {
		req := tmpl.replica(0, container.Current, false, container.Config{})
		req.Name = shortened(fmt.Sprintf("%s-%s-%.6s", app.App, name, r.ID))
		req.Config.Role.Kind, req.Config.Role.Release = container.Worker, ""
		req.Config.Interactive, req.Config.Terminal = false, false
		if w.mesh != nil {
			tmpl.enlist(&req, rank, g.Ranks, shortened(req.Name+"-0"))
			req.Name = shortened(fmt.Sprint(req.Name, "-", rank))
			req.Config.Hostname = req.Name
		}
		g.Members = append(g.Members, req)
	}
	return g, nil
}

// startDependencies changes no service that there is.
func (m *Manager) startDependencies(ctx context.Context, app *manifest.App, w workload, o Options) error {
	members, err := m.site.Members(ctx, app.App, "")
	if err != nil {
		return err
	}
	all, holders := workloadsOf(app.Snapshot), incumbents(members)
	o.Only = slices.DeleteFunc(all.closure(w.DependsOn), func(name string) bool {
		c, present := holders[slot{name, 1}]
		return isServing(c) || present && all[name].kind == container.Worker && c.Status == engine.Stopped && c.ExitCode == 0
	})
	o.Alone = true
	if len(o.Only) > 0 {
		_, err = m.Apply(ctx, app, o)
	}
	return err
}

// Stored returns a running app as it was applied, for [Manager.Run] where there is no manifest.
func (m *Manager) Stored(ctx context.Context, name string) (*manifest.App, Options, error) {
	row, err := m.db.App(ctx, name)
	if err != nil {
		return nil, Options{}, err
	} else if !row.Enabled {
		return nil, Options{}, fmt.Errorf("app %s is not running; apply it first", name)
	}
	r, err := m.effective(ctx, row)
	if err != nil {
		return nil, Options{}, err
	}
	app := &manifest.App{Snapshot: r.Snapshot, Dir: row.Dir, Origins: r.Origins, Environment: map[string]string{}}
	eachWorkloadOf(&app.Snapshot, func(w *manifest.Workload) {
		if pin := r.Images[w.Name]; m.clustered && pin != "" { // A cluster has no tags of its own.
			w.Image = pinned(w.Image, pin)
		}
	})
	for _, s := range r.Snapshot.Secrets {
		if s.Variable == "" {
			continue
		}
		// The environment that it was applied from is not ours.
		if value, err := m.engine.Secret(ctx, secretName(r.Snapshot, s.Name)); err == nil {
			app.Environment[s.Variable] = string(value)
		} else if value, set := os.LookupEnv(s.Variable); set {
			app.Environment[s.Variable] = value
		}
	}
	return app, Options{Manner: Manner{Sensitive: r.Sensitive}, Stale: func(string) bool { return false }}, nil
}
