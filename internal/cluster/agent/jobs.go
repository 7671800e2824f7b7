package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"yoq/image"
	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/rollout"
	"yoq/internal/state"
	"yoq/internal/wait"
	"yoq/runtime"
)

// A job brings one container in line with its assignment or, with none, removes it. The agent's lock guards it.
type job struct {
	assignment *wire.Assignment
	cancel     context.CancelFunc
	ended      chan struct{}
	// revision is the last that has been tried.
	revision int
	failure  rollout.Failure
}

func (j *job) over() bool {
	select {
	case <-j.ended:
		return true
	default:
		return false
	}
}

// placed lists the host's containers that are the cluster's.
func placed(ctx context.Context, e *engine.Engine) ([]engine.Container, error) {
	members, err := e.Members(ctx, "", "")
	return slices.DeleteFunc(members, func(c engine.Container) bool { return c.Config.Role.Order == container.Order{} }), err
}

// dispatch needs the lock. It starts a job for each container that is not as the work says.
func (a *Agent) dispatch(ctx context.Context) {
	containers, err := placed(ctx, a.Engine)
	if err != nil || a.work == nil {
		return
	}
	present, unwanted := map[string]engine.Container{}, map[string]bool{}
	for _, c := range containers {
		present[c.ID], unwanted[c.ID] = c, true
	}
	for id := range a.jobs {
		unwanted[id] = true
	}
	for _, as := range a.work.Assignments {
		delete(unwanted, as.ID)
		j, c := a.jobs[as.ID], present[as.ID]
		missing := as.Desired == state.Running && as.Config.Role.Kind == container.Service && (c.ID == "" || a.lost(c))
		if j == nil || j.assignment == nil || j.assignment.Revision != as.Revision || missing && j.over() {
			a.start(ctx, as.ID, &as)
		}
	}
	for id := range unwanted {
		if j := a.jobs[id]; j == nil || j.assignment != nil {
			a.start(ctx, id, nil)
		}
	}
	a.purged = slices.DeleteFunc(a.purged, func(app string) bool { return !slices.Contains(a.work.Purge, app) })
}

// lost is true of a container that has ended with its host, or with its launcher.
func (a *Agent) lost(c engine.Container) bool {
	return c.Status == engine.Stopped && c.ExitCode == runtime.UnknownExit && c.Started.Before(a.began)
}

// start needs the lock. The job tries until it succeeds or another takes its place.
func (a *Agent) start(ctx context.Context, id string, as *wire.Assignment) {
	ctx, cancel := context.WithCancel(ctx)
	before := a.jobs[id]
	j := &job{assignment: as, cancel: cancel, ended: make(chan struct{})}
	a.jobs[id] = j
	if before != nil {
		before.cancel()
		j.revision, j.failure = before.revision, before.failure
	}
	a.workers.Go(func() {
		defer close(j.ended)
		defer cancel()
		if before != nil {
			<-before.ended
		}
		for pause := time.Second; ctx.Err() == nil; pause = min(2*pause, 30*time.Second) {
			var err error
			if as == nil {
				err = discard(ctx, a.host, id)
			} else {
				err = a.realize(ctx, *as, pause > time.Second)
			}
			if ctx.Err() != nil || a.conclude(id, j, err) {
				return
			}
			a.Log.Warn("carry out an assignment", "id", id, "error", err)
			_ = wait.For(ctx, pause)
		}
	})
}

func (a *Agent) conclude(id string, j *job, err error) (succeeded bool) {
	defer poke(a.news)
	a.mu.Lock()
	defer a.mu.Unlock()
	if j.assignment != nil {
		j.revision = j.assignment.Revision
	} else if err == nil && a.jobs[id] == j {
		delete(a.jobs, id)
	}
	j.failure = rollout.FailureOf(err)
	return err == nil
}

// lastClients is how long those of a container that is no longer this node's have to finish.
const lastClients = 10 * time.Second

func discard(ctx context.Context, host app.Host, id string) error {
	c, err := host.Container(ctx, id)
	if err == nil {
		err = host.DrainAndStop(ctx, c, lastClients)
	}
	if err == nil {
		err = host.Discard(context.WithoutCancel(ctx), c)
	}
	return state.IgnoreGone(err)
}

// realize can be repeated. Only its waits can be cancelled, since a launch that is cut short counts as a run.
func (a *Agent) realize(ctx context.Context, as wire.Assignment, again bool) error {
	c, err := a.Engine.Container(ctx, as.ID)
	if errors.Is(err, state.ErrNotFound) && as.Desired != state.Stopped {
		if err = a.create(ctx, as); err == nil {
			c, err = a.Engine.Container(ctx, as.ID)
		}
	} else if errors.Is(err, state.ErrNotFound) {
		return nil
	}
	if err != nil {
		return err
	}
	whole := context.WithoutCancel(ctx)
	role := roleFor(as, c)
	if role != *c.Config.Role || c.Draining && !role.Withheld() && as.Desired == state.Running {
		err = a.Engine.SetRole(whole, c.ID, func(r *container.Role) { *r = role })
	}
	if err == nil && c.Name != as.Name {
		err = a.Engine.Rename(whole, c.ID, as.Name)
	}
	switch revive := role.Kind == container.Service && (a.lost(c) || again && !c.Active()); {
	case err != nil:
		return err
	case as.Desired == state.Running && (role.Order.Before == startOf(c) || revive):
		if err := a.checkSupplied(); err != nil {
			return err
		}
		return a.Engine.StartAfter(whole, c.ID, nil)
	case as.Desired == state.Stopped && as.DrainLimit > 0:
		return a.host.DrainAndStop(ctx, c, as.DrainLimit)
	case as.Desired == state.Stopped:
		return a.Engine.Halt(ctx, c.ID, as.Timeout)
	}
	return nil
}

// roleFor notes in a role which run has been ordered, and which start came before that, so that each run begins once.
func roleFor(as wire.Assignment, c engine.Container) container.Role {
	role := *as.Config.Role
	role.Paused = role.Paused || as.Draining
	role.Order = c.Config.Role.Order
	if as.Desired == state.Running && role.Order.Run != as.Run {
		role.Order = container.Order{Run: as.Run, Before: startOf(c)}
		if c.Active() && c.Desired == state.Running {
			role.Order.Before = -1 // This run will do.
		}
	}
	return role
}

func startOf(c engine.Container) int64 {
	if c.Started.IsZero() {
		return 0
	}
	return c.Started.UnixNano()
}

func (a *Agent) checkSupplied() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.unsupplied
}

func (a *Agent) create(ctx context.Context, as wire.Assignment) error {
	name := as.Config.Role.App
	if own, err := a.Engine.DB().App(ctx, name); err == nil && own.Enabled {
		return fmt.Errorf("the host runs an app %s of its own; take that down, or give one of them another name", name)
	}
	for a.purging(name) {
		if err := wait.For(ctx, 20*time.Millisecond); err != nil {
			return err
		}
	}
	if err := a.fetch(ctx, as); err != nil {
		return rollout.Failure{Reason: rollout.ImagePullFailed, Detail: err.Error()}
	}
	for _, v := range as.Volumes {
		if err := v.Define(ctx, a.Engine); err != nil {
			return err
		}
	}
	config, role := localize(as.Config), *as.Config.Role
	role.Order = container.Order{Run: -1}
	config.Role = &role
	_, err := a.Engine.Create(context.WithoutCancel(ctx), engine.Request{ID: as.ID, Name: as.Name, Config: config, Digest: as.Image})
	return err
}

func (a *Agent) purging(app string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Contains(a.work.Purge, app)
}

func (a *Agent) fetch(ctx context.Context, as wire.Assignment) error {
	switch {
	case as.Image.Hex == "": // A directory stands for it.
		return nil
	case as.Shipped:
		return a.Engine.Fetch(ctx, as.Image, a.Client.Blob)
	}
	return a.Engine.Refetch(ctx, as.Config.Image, as.Image.String(), func() (image.Options, func()) {
		return image.Options{Platform: as.Platform}, func() {}
	})
}
