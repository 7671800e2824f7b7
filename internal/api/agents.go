package api

import (
	"context"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"yoq/internal/cluster/wire"
)

func keyOf(r *http.Request) string { return r.Header.Get(wire.KeyHeader) }

func (s *Server) listAgents(w http.ResponseWriter, r *http.Request) error {
	all, err := queryBool(r, "all")
	if err != nil {
		return err
	}
	agents, err := s.leader.Agents(all)
	if err != nil {
		return err
	}
	return replyList(w, agents)
}

func (s *Server) agentsInfo(w http.ResponseWriter, r *http.Request) error {
	return replyList(w, s.leader.NodesInfo(r.Context()))
}

func (s *Server) registerAgent(w http.ResponseWriter, r *http.Request) error {
	registration, err := decode[wire.Registration](r)
	if err != nil {
		return err
	}
	if registration.Token != "" && !digestOf(registration.Token).equal(digestOf(s.cluster.JoinToken)) {
		return unauthorized("the token in the body is not the join token")
	}
	var server uint64
	if id, token, claimed := strings.Cut(r.Header.Get(wire.ServerHeader), " "); claimed {
		if server, err = strconv.ParseUint(id, 10, 64); err != nil || !digestOf(token).equal(s.fullToken) {
			return unauthorized("a server's own node needs the API token too")
		}
	}
	welcome, err := s.leader.Register(registration, keyOf(r), server)
	setTarget(r, welcome.ID+" "+registration.Address)
	return replyResult(w, welcome, invalid(err))
}

func (s *Server) drainAgent(draining bool) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		id, err := s.leader.Drain(r.PathValue("id"), draining)
		status := "active"
		if draining {
			status = "draining"
		}
		return replyResult(w, map[string]string{"id": id, "status": status}, invalid(err))
	}
}

func (s *Server) labelAgent(w http.ResponseWriter, r *http.Request) error {
	asked, err := decode[struct{ Labels *string }](r)
	if err != nil {
		return err
	} else if asked.Labels == nil {
		return failf(http.StatusBadRequest, `there are no labels; send {"labels": "key=value,…"}`)
	}
	return replyResult(w, map[string]bool{"ok": true}, invalid(s.leader.SetLabels(r.PathValue("id"), *asked.Labels)))
}

func (s *Server) removeAgent(w http.ResponseWriter, r *http.Request) error {
	return replyStatus(w, "removed", invalid(s.leader.RemoveNode(r.PathValue("id"))))
}

func (s *Server) heartbeat(w http.ResponseWriter, r *http.Request) error {
	beat, err := decode[wire.Heartbeat](r)
	if err != nil {
		return err
	}
	pulse, err := s.leader.Heartbeat(r.PathValue("id"), keyOf(r), beat)
	return replyResult(w, pulse, invalid(err))
}

func (s *Server) agentOrders(w http.ResponseWriter, r *http.Request) error {
	after := wire.Cursor{Epoch: r.URL.Query().Get("epoch")}
	after.Seq, _ = strconv.ParseUint(r.URL.Query().Get("after"), 10, 64) // With none it is told everything.
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	orders, err := s.leader.Orders(ctx, r.PathValue("id"), keyOf(r), after)
	return replyResult(w, orders, err)
}

func (s *Server) listAssignments(w http.ResponseWriter, r *http.Request) error {
	assignments, err := s.leader.Assignments(r.PathValue("id"))
	if err != nil {
		return err
	}
	return replyList(w, assignments)
}

func (s *Server) assignmentStatus(w http.ResponseWriter, r *http.Request) error {
	told, err := decode[struct{ Status, Reason string }](r)
	if err != nil {
		return err
	}
	err = s.leader.ReportStatus(r.PathValue("id"), keyOf(r), r.PathValue("assignment"), told.Status, clip(told.Reason))
	return replyResult(w, struct {
		OK     bool   `json:"ok"`
		Status string `json:"status"`
	}{true, told.Status}, invalid(err))
}

func (s *Server) listPeers(w http.ResponseWriter, r *http.Request) error {
	hubsOnly, err := queryBool(r, "servers_only")
	if err != nil {
		return err
	}
	peers, err := s.leader.Peers()
	if err != nil {
		return err
	}
	return replyList(w, slices.DeleteFunc(peers, func(p wire.Peer) bool { return hubsOnly && !p.Hub }))
}
