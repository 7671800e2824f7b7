package api

import (
	"encoding/pem"
	"errors"
	"net/http"
	"strconv"

	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/wire"
)

var errNoCluster = failure{status: http.StatusBadRequest, cause: errors.New("not running in cluster mode; `yoq serve` answers for one host")}

// inCluster keeps a handler from a server that is in none.
func (s *Server) inCluster(h handler) handler {
	if s.cluster == nil {
		return func(http.ResponseWriter, *http.Request) error { return errNoCluster }
	}
	return h
}

func (s *Server) clusterStatus(w http.ResponseWriter, _ *http.Request) error {
	if s.cluster == nil {
		return reply(w, map[string]bool{"cluster": false})
	}
	return reply(w, s.cluster.Status())
}

func (s *Server) clusterVersion(w http.ResponseWriter, _ *http.Request) error {
	return reply(w, struct {
		Protocol int    `json:"protocol_version"`
		Software string `json:"software_version"`
	}{wire.Protocol, s.version})
}

func (s *Server) nodeInfo(w http.ResponseWriter, _ *http.Request) error {
	return reply(w, s.cluster.Info())
}

func (s *Server) serversInfo(w http.ResponseWriter, r *http.Request) error {
	return replyList(w, s.cluster.ServersInfo(r.Context()))
}

func (s *Server) clusterCA(w http.ResponseWriter, _ *http.Request) error {
	ca := s.cluster.Authority.Certificate
	return reply(w, struct {
		PEM      string `json:"cert_pem"`
		Created  int64  `json:"created_at"`
		NotAfter int64  `json:"not_after"`
	}{string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: ca.Raw})), ca.NotBefore.Unix(), ca.NotAfter.Unix()})
}

// stepDown is not audited, as that takes a leader.
func (s *Server) stepDown(w http.ResponseWriter, r *http.Request) error {
	callOf(r).changes = true
	if err := s.cluster.StepDown(r.Context()); err != nil {
		return invalid(err)
	}
	return reply(w, struct {
		Transferred bool    `json:"transferred"`
		Error       *string `json:"error"`
		Leader      *string `json:"leader"`
	}{Transferred: true, Leader: s.cluster.Status().Leader})
}

// propose is audited beforehand, as it ends the term.
func (s *Server) propose(w http.ResponseWriter, r *http.Request) error {
	command, err := decode[struct{ Changes []consensus.Change }](r)
	if err != nil {
		return err
	} else if !callOf(r).caller.may(everything) {
		return failf(http.StatusForbidden, "a raw command can make tokens and containers, so it needs the scope *; use api_token")
	} else if len(command.Changes) == 0 {
		return failf(http.StatusBadRequest, `the command changes nothing; send {"changes": [{"key": "TABLE/NAME", "value": …}]}`)
	}
	c := callOf(r)
	c.target, c.outcome, c.changes = command.Changes[0].Key, "tried", true
	s.audit(r, c, nil)
	c.route.audit = ""
	return replyStatus(w, "proposed", invalid(s.leader.Propose(command.Changes)))
}

func (s *Server) removeServer(w http.ResponseWriter, r *http.Request) error {
	id, err := strconv.ParseUint(r.PathValue("id"), 10, 64)
	if err != nil {
		return failf(http.StatusBadRequest, "%q is not a server's id; give a number from `yoq cluster status`", clip(r.PathValue("id")))
	}
	return replyStatus(w, "removed", invalid(s.leader.RemoveServer(r.Context(), id)))
}
