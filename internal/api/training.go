package api

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"strconv"

	"yoq/internal/app"
	"yoq/internal/engine"
	"yoq/internal/view"
	"yoq/runtime"
)

func replyJob(w http.ResponseWriter, j app.Job, err error) error {
	if err != nil {
		return invalid(err)
	}
	return reply(w, view.NewJob(j))
}

func (s *Server) startJob(w http.ResponseWriter, r *http.Request) error {
	stored, options, err := s.apps.Stored(r.Context(), r.PathValue("app"))
	if err != nil {
		return invalid(err)
	} else if err := callOf(r).caller.mayRun(stored.Snapshot, options.Sensitive); err != nil {
		return err
	}
	j, err := s.apps.StartJob(s.life, stored, r.PathValue("job"), options)
	return replyJob(w, j, err)
}

// ScaleRequest has one of its two.
type ScaleRequest struct {
	GPUs  int `json:"gpus,omitempty"`
	Ranks int `json:"ranks,omitempty"`
}

func (s *Server) controlJob(change func(*app.Job) error) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		j, err := s.apps.ControlJob(s.life, r.PathValue("app"), r.PathValue("job"), func(j *app.Job) error {
			if err := change(j); err != nil || !j.State.Active() {
				return err
			}
			return callOf(r).caller.mayRun(j.Snapshot, j.Sensitive)
		})
		return replyJob(w, j, err)
	}
}

func (s *Server) scaleJob(w http.ResponseWriter, r *http.Request) error {
	asked, err := decode[ScaleRequest](r)
	if err != nil {
		return err
	}
	return s.controlJob(func(j *app.Job) error { return j.ScaleTo(asked.GPUs, asked.Ranks) })(w, r)
}

func (s *Server) jobStatus(w http.ResponseWriter, r *http.Request) error {
	j, err := s.apps.Job(r.Context(), r.PathValue("app"), r.PathValue("job"))
	return replyJob(w, j, err)
}

func (s *Server) jobLogs(w http.ResponseWriter, r *http.Request) error {
	rank, err := strconv.Atoi(cmp.Or(r.URL.Query().Get("rank"), "0"))
	if r.URL.Query().Get("rank") == "setup" {
		rank = app.Setup
	} else if err != nil || rank < 0 {
		return failf(http.StatusBadRequest, "rank is %q; give a number from 0, or setup", clip(r.URL.Query().Get("rank")))
	}
	var output tail
	err = s.apps.JobLogs(r.Context(), r.PathValue("app"), r.PathValue("job"), rank, engine.LogOptions{Tail: -1}, func(record runtime.Record) error {
		_, err := output.Write(record.Data)
		return err
	})
	if errors.Is(err, app.ErrUnreachable) {
		return failure{status: http.StatusBadGateway, cause: err}
	} else if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = io.WriteString(w, output.String()) // The client may have gone.
	return nil
}
