package app

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"yoq/internal/engine"
	"yoq/internal/rollout"
	"yoq/internal/state"
	"yoq/internal/training"
	"yoq/manifest"
)

// A trainer looks after one job. Each step reads the job and its containers afresh, and can be repeated.
type trainer struct {
	*Manager
	job     Job
	spec    manifest.TrainingJob
	members []engine.Container

	// found holds for the attempt surveyed, while none of its ranks runs.
	found    training.Findings
	surveyed string
	// due is when it next asks for room, or prunes checkpoints.
	due time.Time
}

// askAgain is the pause of a job that waits for room.
const askAgain = time.Second

func (m *monitor) jobDuties(ctx context.Context, duties map[string]duty) error {
	rows, err := m.db.Jobs(ctx, "")
	for _, row := range rows {
		duties["train "+row.App+" "+row.Name] = func(ctx context.Context) error {
			return m.locked(ctx, "job "+row.Name, row.App, func() error { return m.train(ctx, row.App, row.Name) })
		}
	}
	return err
}

func (m *Manager) train(ctx context.Context, app, name string) error {
	t := &trainer{Manager: m}
	alarm := time.AfterFunc(time.Hour, m.site.Announce)
	defer alarm.Stop()
	return m.site.Until(ctx, func() (bool, error) {
		j, err := m.Job(ctx, app, name)
		if err != nil || j.Settled {
			return false, state.IgnoreGone(err)
		} else if j.ID != t.job.ID || j.State != t.job.State {
			t.due = time.Time{}
		}
		t.job, t.spec = j, j.Spec()
		if t.members, err = m.settledMembers(ctx, app, name); err == nil {
			err = t.step(ctx)
		}
		if pause := time.Until(t.due); pause > 0 {
			alarm.Reset(pause)
		}
		return false, err
	})
}

// settledMembers waits for those whose end is being recorded, which look as if they had never run.
func (m *Manager) settledMembers(ctx context.Context, app, name string) ([]engine.Container, error) {
	members, err := m.site.Members(ctx, app, name)
	for i, c := range members {
		if err == nil && c.Status == engine.Created && c.Unfinished() {
			members[i], err = m.site.Container(ctx, c.ID)
		}
	}
	return members, err
}

// note changes the job, unless a command has done so since this step began.
func (t *trainer) note(ctx context.Context, change func(*training.Progress)) error {
	next := t.job.Progress
	change(&next)
	if next == t.job.Progress {
		return nil
	}
	_, err := t.changeJob(ctx, t.job.App, t.job.Name, func(j *Job) error {
		if j.ID == t.job.ID && j.Progress == t.job.Progress {
			j.Progress = next
		}
		return nil
	})
	return err
}

// fail takes a restart if one is left, and if again could help.
func (t *trainer) fail(ctx context.Context, cause error, again bool) error {
	if ctx.Err() != nil { // It is we who are ending.
		return cause
	}
	restarts := 0
	if again && t.spec.AutoRestart {
		restarts = t.spec.MaxRestarts
	}
	return t.note(ctx, func(p *training.Progress) { p.Fail(cause.Error(), restarts) })
}

// attempt is the release of the present gang's containers.
func (t *trainer) attempt() string { return fmt.Sprint(t.job.ID, ".", t.job.Attempt) }

// ranks lists those of the present gang that there are, in order.
func (t *trainer) ranks() []engine.Container {
	ranks := slices.DeleteFunc(slices.Clone(t.members), func(c engine.Container) bool {
		return c.Config.Role.Release != t.attempt() || c.Config.Role.Replica > t.job.Ranks
	})
	slices.SortFunc(ranks, func(a, b engine.Container) int { return a.Config.Role.Replica - b.Config.Role.Replica })
	return ranks
}

func (t *trainer) step(ctx context.Context) error {
	switch t.job.State {
	case training.Pending:
		if time.Now().Before(t.due) {
			return nil
		}
		err := t.assemble(ctx)
		if failure, ok := errors.AsType[rollout.Failure](err); ok && failure.Reason == rollout.PlacementFailed {
			t.due = time.Now().Add(askAgain)
			return t.note(ctx, func(p *training.Progress) { p.Waiting = failure.Detail })
		} else if err != nil {
			return t.fail(ctx, err, false)
		}
		return nil
	case training.Scheduling:
		if err := t.startRanks(ctx, slices.DeleteFunc(t.ranks(), func(c engine.Container) bool { return c.Status != engine.Created })); err != nil {
			return t.fail(ctx, err, true)
		}
		return t.note(ctx, func(p *training.Progress) { p.Enter(training.Running) })
	case training.Running:
		return t.watch(ctx)
	}
	return t.wind(ctx)
}

// halt stops the containers that keep does not choose.
func (t *trainer) halt(ctx context.Context, keep func(engine.Container) bool) error {
	return inParallel(t.members, func(c engine.Container) error {
		if keep(c) || !c.Active() {
			return nil
		}
		return state.IgnoreGone(t.site.Halt(ctx, c.ID, nil))
	})
}

// assemble replaces the last attempt's containers with the next's, and starts none.
func (t *trainer) assemble(ctx context.Context) error {
	r := Release{ID: t.job.ID, Record: t.job.Record}
	tmpl, err := t.template(ctx, r, newTranslator(r.Snapshot, r.Sensitive), workloadsOf(r.Snapshot)[t.job.Name])
	if err == nil {
		err = t.halt(ctx, func(c engine.Container) bool { return c.Config.Role.Release == t.job.ID })
	}
	if err != nil {
		return err
	}
	setup, ready, err := t.setUp(ctx, tmpl)
	if err != nil || !ready {
		return err
	}
	if t.surveyed != t.attempt() {
		if t.found, err = t.site.SurveyFiles(ctx, setup, t.survey(true)); errors.Is(err, ErrUnreachable) { // The next is made elsewhere.
			return cmp.Or[error](t.site.Discard(ctx, setup), rollout.Failure{Reason: rollout.PlacementFailed, Detail: fmt.Sprintf("%s: %v", setup.Name, err)})
		} else if err != nil {
			return err
		}
		t.surveyed = t.attempt()
	}
	// Under the lock, no other job takes the room that the old ranks and spares leave.
	return t.locked(ctx, gangLock, "", func() error {
		err := inParallel(t.members, func(c engine.Container) error {
			if c.Config.Role.Replica == 0 {
				return nil
			}
			return t.site.Discard(ctx, c)
		})
		if err != nil {
			return err
		}
		gang := tmpl.gang(t.job, t.found)
		_, err = t.site.Assemble(ctx, gang)
		for err != nil && t.job.Restarts > 0 && len(gang.Members) > gang.Ranks { // Spares are there to be used up.
			gang.Members = gang.Members[:len(gang.Members)-1]
			_, err = t.site.Assemble(ctx, gang)
		}
		if err != nil {
			return err
		}
		return t.note(ctx, func(p *training.Progress) {
			p.Enter(training.Scheduling)
			p.Checkpoint = t.found.Checkpoint
		})
	})
}

// setUp sees to the container that runs the preprocessing, and through which the job's directories are reached.
func (t *trainer) setUp(ctx context.Context, tmpl *template) (c engine.Container, ready bool, err error) {
	if i := slices.IndexFunc(t.members, func(c engine.Container) bool { return c.Config.Role.Replica == 0 }); i >= 0 {
		c = t.members[i]
		if c.Config.Role.Release != t.job.ID {
			c, err = engine.Container{}, t.site.Discard(ctx, c)
		}
	}
	if err == nil && c.ID == "" {
		if c.ID, err = t.site.Launch(ctx, tmpl.setup(), false); err == nil {
			c, err = t.site.Container(ctx, c.ID)
		}
	}
	switch {
	case err != nil || t.job.Prepared || t.spec.Data == nil || t.spec.Data.Preprocessing == "":
		return c, err == nil, err
	case c.Status == engine.Created:
		return c, false, errors.Join(t.site.StartAfter(ctx, c.ID, nil), t.note(ctx, func(p *training.Progress) { p.Waiting = "preprocessing" }))
	case c.Active():
		return c, false, nil
	case c.ExitCode != 0:
		return c, false, fmt.Errorf("the preprocessing exited with status %d; `yoq train logs %s --setup` has its output", c.ExitCode, t.job.Name)
	}
	return c, false, t.note(ctx, func(p *training.Progress) { p.Prepared = true })
}

func (t *trainer) survey(dataset bool) (s training.Survey) {
	if c := t.spec.Checkpoint; c != nil {
		s.Checkpoints, s.Keep = c.Path, c.Keep
		if t.job.State != training.Completed {
			s.Keep++ // The latest may be half written.
		}
	}
	if d := t.spec.Data; dataset && d != nil && d.Sharding == "file" && strings.HasPrefix(d.Dataset, "/") {
		s.Dataset = d.Dataset
	}
	return s
}

func (t *trainer) watch(ctx context.Context) error {
	ranks := t.ranks()
	if len(ranks) < t.job.Ranks {
		return t.fail(ctx, errors.New("a rank's container was removed"), true)
	}
	// The others follow the first that fails, so that is the one to name.
	failed := slices.DeleteFunc(slices.Clone(ranks), func(c engine.Container) bool { return c.Active() || c.ExitCode == 0 })
	if len(failed) > 0 {
		first := slices.MinFunc(failed, func(a, b engine.Container) int { return a.Finished.Compare(b.Finished) })
		return t.fail(ctx, fmt.Errorf("rank %d %s", first.Config.Role.Replica-1, cmp.Or(first.Trouble, ending(first))), true)
	}
	i := slices.IndexFunc(ranks, engine.Container.Active)
	if i < 0 {
		return t.note(ctx, func(p *training.Progress) { p.Enter(training.Completed) })
	} else if t.spec.Checkpoint == nil || time.Now().Before(t.due) {
		return nil
	}
	t.due = time.Now().Add(min(max(time.Duration(t.spec.Checkpoint.Interval)/2, time.Second), 30*time.Second))
	latest := t.prune(ctx, ranks[i])
	return t.note(ctx, func(p *training.Progress) { p.Checkpoint = latest })
}

// prune returns the latest checkpoint. Its failure must not end the job.
func (t *trainer) prune(ctx context.Context, through engine.Container) string {
	found, err := t.site.SurveyFiles(ctx, through, t.survey(false))
	if err != nil && ctx.Err() == nil {
		t.observer.Warn(fmt.Sprintf("training job %s of app %s: %v", t.job.Name, t.job.App, err))
	}
	return cmp.Or(found.Checkpoint, t.job.Checkpoint)
}

// wind ends the ranks, which stay for their logs, and frees what was set aside for others.
func (t *trainer) wind(ctx context.Context) error {
	latest := t.job.Checkpoint
	errs := t.halt(ctx, func(engine.Container) bool { return false })
	for _, c := range t.members {
		switch role := c.Config.Role; {
		case role.Replica == 0 && role.Release == t.job.ID && t.spec.Checkpoint != nil:
			latest = t.prune(ctx, c)
		case role.Replica == 0:
		case c.Status == engine.Created:
			errs = errors.Join(errs, t.site.Discard(ctx, c))
		default: // One that has ended by itself may still have its room.
			errs = errors.Join(errs, state.IgnoreGone(t.site.Halt(ctx, c.ID, nil)))
		}
	}
	if errs != nil {
		return errs
	}
	return t.note(ctx, func(p *training.Progress) { p.Checkpoint, p.Settled = latest, true })
}
