package app

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/internal/training"
	"yoq/manifest"
	"yoq/runtime"
)

// Job is a training job that has been started.
type Job struct {
	App, Name string
	jobRecord
	jobProgress
}

// jobRecord is what a start asks for. Later releases of the app leave it alone.
type jobRecord struct {
	ID string `json:"id"`
	Record
}

type jobProgress struct {
	training.Progress
	Updated time.Time `json:"updated"`
}

// Spec is the job as its manifest had it.
func (j Job) Spec() manifest.TrainingJob { return workloadsOf(j.Snapshot)[j.Name].job }

// GPUs counts those of all ranks.
func (j Job) GPUs() int { return j.Ranks * gpusPerRank(j.Spec()) }

func ranksOf(spec manifest.TrainingJob) int { return cmp.Or(spec.Ranks, spec.GPUs) }

func gpusPerRank(spec manifest.TrainingJob) int { return spec.GPUs / ranksOf(spec) }

func decodeJob(row state.Job) (Job, error) {
	j := Job{App: row.App, Name: row.Name}
	if err := errors.Join(json.Unmarshal(row.Record, &j.jobRecord), json.Unmarshal(row.Progress, &j.jobProgress)); err != nil {
		return j, fmt.Errorf("read training job %s/%s: %w", row.App, row.Name, err)
	}
	return j, nil
}

func (j *Job) encode(row *state.Job) (err error) {
	j.Updated, row.Working = time.Now(), !j.Settled
	row.Progress, err = json.Marshal(j.jobProgress)
	return err
}

// Job looks one up.
func (m *Manager) Job(ctx context.Context, app, name string) (Job, error) {
	row, err := m.db.Job(ctx, app, name)
	if err != nil {
		return Job{}, err
	}
	return decodeJob(row)
}

func (m *Manager) jobs(ctx context.Context, app string) (all []Job, _ error) {
	rows, errs := m.db.Jobs(ctx, app)
	for _, row := range rows {
		j, err := decodeJob(row)
		all, errs = append(all, j), errors.Join(errs, err)
	}
	return all, errs
}

func (m *Manager) changeJob(ctx context.Context, app, name string, change func(*Job) error) (j Job, _ error) {
	defer m.site.Announce()
	err := m.db.UpdateJob(ctx, app, name, func(row *state.Job) (err error) {
		if row.Record == nil {
			return fmt.Errorf("training job %.80q %w; `yoq train start` starts it", name, state.ErrNotFound)
		} else if j, err = decodeJob(*row); err == nil {
			err = change(&j)
		}
		return cmp.Or(err, j.encode(row))
	})
	return j, err
}

// StartJob stores a job, and returns as [Manager.ControlJob] does. It goes on from any checkpoint that it finds.
func (m *Manager) StartJob(ctx context.Context, app *manifest.App, name string, o Options) (Job, error) {
	all := workloadsOf(app.Snapshot)
	if all[name].kind != container.Training {
		names := slices.DeleteFunc(all.names(), func(name string) bool { return all[name].kind != container.Training })
		has := cmp.Or(strings.Join(names, ", "), "none, so add [training.NAME]")
		return Job{}, fmt.Errorf("training job %.80q %w; the app has %s", name, state.ErrNotFound, has)
	}
	idle := func(j Job, err error) error {
		if err == nil && (j.State.Active() || j.State == training.Paused) {
			return fmt.Errorf("job %s is %s; end it with `yoq train stop %[1]s` first", name, j.State)
		}
		return nil
	}
	r := newRelease(Record{Snapshot: app.Snapshot, Images: map[string]string{}, Scope: []string{name}, Manner: o.Manner})
	if err := idle(m.Job(ctx, app.App, name)); err != nil {
		return Job{}, err
	} else if err := m.prepare(ctx, &r.Record, app.Environment, o); err != nil {
		return Job{}, err
	}
	j := Job{App: app.App, Name: name, jobRecord: jobRecord{r.ID, r.Record}}
	j.Ranks = ranksOf(j.Spec())
	j.Enter(training.Pending)
	err := m.db.UpdateJob(ctx, app.App, name, func(row *state.Job) (err error) {
		if err = idle(decodeJob(*row)); err == nil {
			row.Record, err = json.Marshal(j.jobRecord)
		}
		return cmp.Or(err, j.encode(row))
	})
	if err != nil {
		return Job{}, err
	}
	return m.awaitJob(ctx, j)
}

// ControlJob makes a change, and returns once the ranks run or have ended, or the job has to wait.
func (m *Manager) ControlJob(ctx context.Context, app, name string, change func(*Job) error) (Job, error) {
	j, err := m.changeJob(ctx, app, name, change)
	if err != nil {
		return j, err
	}
	return m.awaitJob(ctx, j)
}

// ScaleTo gives a job so many GPUs or, if that is 0, ranks.
func (j *Job) ScaleTo(gpus, ranks int) error {
	switch each := gpusPerRank(j.Spec()); {
	case min(gpus, ranks) != 0 || gpus == ranks || max(gpus, ranks) > manifest.MaxRanks:
		return fmt.Errorf("give either gpus or ranks, from 1 to %d", manifest.MaxRanks)
	case gpus == 0:
		return j.Scale(ranks)
	case each == 0:
		return errors.New("the job uses no GPUs; give ranks")
	case gpus%each != 0:
		return fmt.Errorf("each rank has %d GPUs; give a multiple", each)
	default:
		return j.Scale(gpus / each)
	}
}

func (m *Manager) awaitJob(ctx context.Context, j Job) (now Job, _ error) {
	m.site.Announce()
	if err := m.site.Monitor(); err != nil {
		return j, err
	}
	err := m.site.Until(ctx, func() (_ bool, err error) {
		now, err = m.Job(ctx, j.App, j.Name)
		return now.Settled || now.State == training.Running || now.Waiting != "" || now.ID != j.ID, err
	})
	return now, err
}

// stopJobs has an app's jobs stay stopped.
func (m *Manager) stopJobs(ctx context.Context, app string, spared []string) error {
	jobs, errs := m.jobs(ctx, app)
	for _, j := range jobs {
		if (!j.Settled || j.State == training.Paused) && !slices.Contains(spared, j.Name) {
			_, err := m.ControlJob(ctx, app, j.Name, (*Job).Stop)
			errs = errors.Join(errs, err)
		}
	}
	return errs
}

// Setup stands for the preprocessing where a rank is asked for.
const Setup = -1

// JobLogs passes on what a rank has written since it was last started.
func (m *Manager) JobLogs(ctx context.Context, app, name string, rank int, options engine.LogOptions, visit func(runtime.Record) error) error {
	j, err := m.Job(ctx, app, name)
	if err != nil {
		return err
	}
	members, err := m.site.Members(ctx, app, name)
	if i := slices.IndexFunc(members, func(c engine.Container) bool { return c.Config.Role.Replica == rank+1 && !c.Started.IsZero() }); i >= 0 {
		return m.site.Logs(ctx, members[i].ID, options, visit)
	}
	return cmp.Or(err, fmt.Errorf("the log of rank %d was %w; the job is %s, with the ranks 0 to %d", rank, state.ErrNotFound, j.State, j.Ranks-1))
}
