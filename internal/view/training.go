package view

import (
	"cmp"
	"fmt"
	"io"

	"yoq/internal/app"
	"yoq/internal/training"
)

// Job is a training job's JSON form.
type Job struct {
	App        string         `json:"app_name"`
	Name       string         `json:"training_job"`
	ID         string         `json:"job_id"`
	State      training.State `json:"state"`
	GPUs       int            `json:"gpus"`
	Ranks      int            `json:"ranks"`
	Restarts   int            `json:"restart_count"`
	Checkpoint *string        `json:"checkpoint_path"`
	Updated    int64          `json:"updated_at"`
	Message    string         `json:"message"`
}

// NewJob returns a job's JSON form.
func NewJob(j app.Job) Job {
	v := Job{j.App, j.Name, j.ID, j.State, j.GPUs(), j.Ranks, j.Restarts, nil, j.Updated.Unix(), j.Message()}
	if j.Checkpoint != "" {
		v.Checkpoint = &j.Checkpoint
	}
	return v
}

// Print prints a job as a table or as JSON.
func (j Job) Print(w io.Writer, json bool) error {
	if json {
		return JSON(w, j)
	}
	return Table(w, [][]string{
		{"JOB", "STATE", "RANKS", "GPUS", "RESTARTS", "CHECKPOINT", "MESSAGE"},
		{j.Name, string(j.State), fmt.Sprint(j.Ranks), fmt.Sprint(j.GPUs), fmt.Sprint(j.Restarts), *cmp.Or(j.Checkpoint, new("-")), j.Message},
	})
}
