package api

import (
	"context"
	"errors"
	"net/http"

	"yoq/internal/engine"
	"yoq/internal/probe"
	"yoq/internal/view"
	"yoq/runtime"
)

type containerJSON struct {
	ID       string        `json:"id"`
	Name     string        `json:"name"`
	Image    string        `json:"image"`
	Command  string        `json:"command"`
	Status   engine.Status `json:"status"`
	Hostname string        `json:"hostname"`
	PID      *int          `json:"pid"`
	Created  int64         `json:"created_at"`
	Health   *probe.State  `json:"health"`
	ExitCode *int          `json:"exit_code"`
}

func describeContainer(c engine.Container) containerJSON {
	v := view.NewContainer(c)
	described := containerJSON{v.ID, v.Name, v.Image, v.Command, v.Status, c.Config.Hostname, v.PID, v.CreatedAt, nil, v.ExitCode}
	if v.Health != "" {
		described.Health = &v.Health
	}
	return described
}

func (s *Server) listContainers(w http.ResponseWriter, r *http.Request) error {
	containers, err := s.engine.Containers(r.Context())
	if err != nil {
		return err
	}
	return replyList(w, view.Map(containers, describeContainer))
}

func (s *Server) getContainer(w http.ResponseWriter, r *http.Request) error {
	c, err := s.engine.Container(r.Context(), r.PathValue("id"))
	if err != nil {
		return invalid(err)
	}
	return reply(w, describeContainer(c))
}

func (s *Server) containerLogs(w http.ResponseWriter, r *http.Request) error {
	lines, err := queryCount(r, "tail", -1)
	if err != nil {
		return err
	}
	var output tail
	err = s.engine.Logs(r.Context(), r.PathValue("id"), engine.LogOptions{Tail: lines}, func(record runtime.Record) error {
		_, _ = output.Write(record.Data)
		return r.Context().Err()
	})
	if err != nil {
		return invalid(err)
	}
	return reply(w, struct {
		Logs      string `json:"logs"`
		Truncated bool   `json:"truncated"`
	}{output.String(), output.written > maxOutput})
}

func (s *Server) stopContainer(w http.ResponseWriter, r *http.Request) error {
	err := s.engine.Stop(r.Context(), r.PathValue("id"), nil)
	if errors.Is(err, context.Canceled) { // It has its signal, and shutdown can wait no longer.
		return replyStatus(w, "stopping", nil)
	}
	return replyStatus(w, "stopped", invalid(err))
}

func (s *Server) removeContainer(w http.ResponseWriter, r *http.Request) error {
	return replyStatus(w, "removed", invalid(s.engine.Remove(r.Context(), r.PathValue("id"), engine.RemoveOptions{})))
}
