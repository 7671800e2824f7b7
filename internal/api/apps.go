package api

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"yoq/internal/app"
	"yoq/internal/rollout"
	"yoq/internal/view"
)

func (s *Server) listApps(w http.ResponseWriter, r *http.Request) error {
	summaries, err := s.apps.Summaries(r.Context())
	if err != nil {
		return err
	}
	return replyList(w, view.Map(summaries, view.NewAppStatus))
}

func (s *Server) appStatus(w http.ResponseWriter, r *http.Request) error {
	summary, err := s.apps.Summary(r.Context(), r.PathValue("app"))
	if err != nil {
		return err
	}
	return reply(w, view.NewAppStatus(summary))
}

func (s *Server) appHistory(w http.ResponseWriter, r *http.Request) error {
	service := r.URL.Query().Get("service")
	summary, summaryErr := s.apps.Summary(r.Context(), r.PathValue("app"))
	releases, err := s.apps.History(r.Context(), r.PathValue("app"), service)
	if err := cmp.Or(summaryErr, err); err != nil {
		return err
	}
	return replyList(w, view.NewHistory(summary, service, releases))
}

func (s *Server) controlRollout(to rollout.Control) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		release, err := s.apps.Control(r.Context(), r.PathValue("app"), to)
		if err != nil {
			return invalid(err)
		}
		return reply(w, map[string]string{"app_name": release.Snapshot.App, "release_id": release.ID, "rollout_control_state": string(to)})
	}
}

// DownRequest is as the flags of `yoq down`. A timeout of -1 waits for ever.
type DownRequest struct {
	Volumes bool   `json:"volumes,omitempty"`
	Timeout *int32 `json:"timeout_secs,omitempty"`
}

func (s *Server) down(w http.ResponseWriter, r *http.Request) error {
	asked, err := decode[DownRequest](r)
	if err != nil {
		return err
	} else if asked.Volumes && !callOf(r).caller.may(everything) {
		return failf(http.StatusForbidden, "deleting volumes needs the scope *; drop volumes, or use a token that has it")
	}
	var timeout *time.Duration
	if asked.Timeout != nil {
		timeout = new(time.Duration(*asked.Timeout) * time.Second)
	}
	if _, err := s.apps.Summary(r.Context(), r.PathValue("app")); err != nil {
		return err
	}
	return replyStatus(w, "removed", invalid(s.apps.Down(s.life, r.PathValue("app"), timeout, asked.Volumes)))
}

// OverrideRequest has one of what `yoq service` sets.
type OverrideRequest struct {
	Replicas *int  `json:"replicas,omitempty"`
	Paused   *bool `json:"paused,omitempty"`
	Disabled *bool `json:"disabled,omitempty"`
}

// Apply makes the change to a service.
func (o OverrideRequest) Apply(ctx context.Context, m *app.Manager, name, service string) error {
	switch {
	case o.Replicas != nil && o.Paused == nil && o.Disabled == nil:
		return m.Scale(ctx, name, service, *o.Replicas)
	case o.Replicas == nil && o.Paused != nil && o.Disabled == nil:
		return m.Pause(ctx, name, service, *o.Paused)
	case o.Replicas == nil && o.Paused == nil && o.Disabled != nil:
		return m.Disable(ctx, name, service, *o.Disabled)
	}
	return errors.New("one thing changes at a time; send replicas, paused or disabled")
}

func (s *Server) override(w http.ResponseWriter, r *http.Request) error {
	asked, err := decode[OverrideRequest](r)
	if err != nil {
		return err
	}
	return replyStatus(w, "ok", invalid(asked.Apply(s.life, s.apps, r.PathValue("app"), r.PathValue("service"))))
}
