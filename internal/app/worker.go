package app

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/manifest"
	"yoq/runtime"
)

// Run starts a worker or a cron once, after those of its dependencies that are
// not running yet, unless o says Alone. Its container goes when it ends.
func (m *Manager) Run(ctx context.Context, app *manifest.App, name string, command []string, o Options, console engine.Console) (*engine.Attachment, error) {
	req, err := m.oneOff(ctx, app, name, command, o)
	if err != nil {
		return nil, err
	}
	req.Config.AutoRemove, req.Config.Interactive = true, console.Input
	return m.engine.Run(ctx, req.Request, console)
}

// RunToEnd is [Manager.Run] on any site. It passes the output on afterwards, and returns the exit status.
func (m *Manager) RunToEnd(ctx context.Context, app *manifest.App, name string, o Options, output io.Writer) (int, error) {
	req, err := m.oneOff(ctx, app, name, nil, o)
	if err != nil {
		return 0, err
	}
	var c engine.Container
	if c.ID, err = m.site.Launch(ctx, *req, true); err != nil {
		return 0, err
	}
	id := c.ID
	err = m.site.Until(ctx, func() (_ bool, err error) {
		c, err = m.site.Container(ctx, id)
		return !c.Active(), err
	})
	if err != nil {
		return 0, err
	}
	err = m.site.Logs(ctx, id, engine.LogOptions{Tail: -1}, func(r runtime.Record) error {
		_, err := output.Write(r.Data)
		return err
	})
	return c.ExitCode, errors.Join(err, m.site.Discard(ctx, c))
}

func (m *Manager) oneOff(ctx context.Context, app *manifest.App, name string, command []string, o Options) (*Replica, error) {
	all := workloadsOf(app.Snapshot)
	w, known := all[name]
	if !known || w.kind == container.Service {
		names := slices.DeleteFunc(all.names(), func(name string) bool { return all[name].kind == container.Service })
		if len(names) == 0 {
			return nil, fmt.Errorf("the app has no worker; add [worker.%s] to its manifest", name)
		}
		return nil, fmt.Errorf("the app has no worker %q; it has %s", name, strings.Join(names, ", "))
	}
	if !o.Alone {
		if err := m.startDependencies(ctx, app, w, o); err != nil {
			return nil, err
		}
	}
	r := newRelease(Record{Snapshot: app.Snapshot, Images: map[string]string{}, Scope: []string{name}, Manner: o.Manner})
	if err := m.prepare(ctx, &r.Record, app.Environment, o); err != nil {
		return nil, err
	}
	if len(command) > 0 {
		w.Command = command
	}
	tmpl, err := m.template(ctx, r, newTranslator(r.Snapshot, o.Sensitive), w)
	if err != nil {
		return nil, err
	}
	req := tmpl.replica(0, container.Current, false, container.Config{})
	req.Name = shortened(fmt.Sprintf("%s-%s-%.6s", app.App, name, r.ID))
	req.Config.Role.Kind, req.Config.Role.Release = container.Worker, ""
	req.Config.Interactive, req.Config.Terminal = false, false
	return &req, nil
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
	if o.Alone = true; len(o.Only) > 0 {
		_, err = m.Apply(ctx, app, o)
	}
	return err
}
