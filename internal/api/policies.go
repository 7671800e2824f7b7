package api

import (
	"net/http"

	"yoq/internal/state"
	"yoq/internal/view"
	"yoq/network"
)

func (s *Server) listPolicies(w http.ResponseWriter, r *http.Request) error {
	policies, err := s.engine.Policies(r.Context())
	if err != nil {
		return err
	}
	return replyList(w, view.Map(policies, func(p state.Policy) view.Policy {
		return view.Policy{Source: p.Source, Target: p.Target, Action: p.Action, Created: p.Created.Unix()}
	}))
}

func (s *Server) setPolicy(w http.ResponseWriter, r *http.Request) error {
	p, err := decode[view.Policy](r)
	if err != nil {
		return err
	} else if p.Action != network.Allow && p.Action != network.Deny {
		return failf(http.StatusBadRequest, "the action is %q; give allow or deny", clip(string(p.Action)))
	}
	setTarget(r, p.Source+"/"+p.Target+" "+string(p.Action))
	return replyStatus(w, "ok", invalid(s.engine.SetPolicy(r.Context(), p.Action, p.Source, p.Target)))
}

func (s *Server) removePolicy(w http.ResponseWriter, r *http.Request) error {
	return replyStatus(w, "removed", invalid(s.engine.RemovePolicy(r.Context(), r.PathValue("source"), r.PathValue("target"))))
}
