package api

import (
	"cmp"
	"net/http"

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
	summary, summaryErr := s.apps.Summary(r.Context(), r.PathValue("app"))
	releases, err := s.apps.History(r.Context(), r.PathValue("app"), "")
	if err := cmp.Or(summaryErr, err); err != nil {
		return err
	}
	return replyList(w, view.NewHistory(summary, "", releases))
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
