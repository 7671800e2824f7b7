package api

import (
	"fmt"
	"net/http"
	"slices"

	"yoq/internal/app"
	"yoq/internal/engine"
	"yoq/manifest"
)

// WorkerRun is how a worker ended. Output is the end of what it wrote.
type WorkerRun struct {
	App      string `json:"app_name"`
	Worker   string `json:"worker"`
	Placed   int    `json:"placed"`
	Failed   int    `json:"failed"`
	Message  string `json:"message"`
	ExitCode int    `json:"exit_code"`
	Output   string `json:"output"`
}

// runWorker answers when the worker has ended. If the server stops first, the worker goes on.
func (s *Server) runWorker(w http.ResponseWriter, r *http.Request) error {
	name := r.PathValue("worker")
	stored, options, err := s.apps.Stored(r.Context(), r.PathValue("app"))
	if err != nil {
		return invalid(err)
	}
	if !slices.ContainsFunc(stored.Workers, func(w manifest.Worker) bool { return w.Name == name }) &&
		!slices.ContainsFunc(stored.Crons, func(c manifest.Cron) bool { return c.Name == name }) {
		return failf(http.StatusNotFound, "app %s has no worker or cron %q; apply a snapshot that has it", stored.App, clip(name))
	}
	if err := callOf(r).caller.mayRun(stored.Snapshot, options.Sensitive); err != nil {
		return err
	}
	result := WorkerRun{App: stored.App, Worker: name, Placed: 1}
	if s.leader != nil || app.IsMesh(stored, name) {
		var output tail
		if result.ExitCode, err = s.apps.RunToEnd(s.life, stored, name, nil, options, &output); err != nil {
			return unusable(err)
		}
		result.Output = output.String()
		return result.reply(w, r)
	}
	attachment, err := s.apps.Run(s.life, stored, name, nil, options, engine.Console{})
	if err != nil {
		return unusable(err)
	}
	ended := make(chan error, 1)
	go func() {
		defer attachment.Close()
		var output tail
		exit, err := attachment.Wait(r.Context(), &output, &output)
		result.ExitCode, result.Output = exit.Code, output.String()
		ended <- err
	}()
	select {
	case err = <-ended:
	case <-s.life.Done():
		callOf(r).outcome = outcomeOK
		return failf(http.StatusServiceUnavailable, "the server is stopping; %s goes on in container %s", name, attachment.ID)
	}
	if err != nil {
		return err
	}
	return result.reply(w, r)
}

func (result WorkerRun) reply(w http.ResponseWriter, r *http.Request) error {
	result.Message = fmt.Sprintf("%s exited with status %d", result.Worker, result.ExitCode)
	if result.ExitCode != 0 {
		result.Failed = 1
		callOf(r).outcome = outcomeFailed
	}
	return reply(w, result)
}
