package api

import (
	"encoding/pem"
	"errors"
	"io/fs"
	"net/http"
	"strconv"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/depot"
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

func blobOf(r *http.Request) (v1.Hash, error) {
	blob, err := v1.NewHash(r.PathValue("digest"))
	if err != nil || blob.Algorithm != "sha256" {
		return blob, failf(http.StatusBadRequest, "%q is not a digest; write sha256: and 64 hex digits", clip(r.PathValue("digest")))
	}
	return blob, nil
}

// getBlob looks to the other servers, unless it is they who ask, or a client that has the blob itself.
func (s *Server) getBlob(w http.ResponseWriter, r *http.Request) error {
	blob, err := blobOf(r)
	if err != nil {
		return err
	}
	f, err := s.cluster.Depot.Open(blob)
	if errors.Is(err, fs.ErrNotExist) && r.Method == http.MethodGet && !r.URL.Query().Has("local") {
		f, err = s.cluster.Blob(r.Context(), blob)
	}
	if errors.Is(err, fs.ErrNotExist) {
		callOf(r).flooding = true
		return failf(http.StatusNotFound, "no server that is up has blob %.12s; run `yoq up --server` again", blob.Hex)
	} else if err != nil {
		return err
	}
	defer f.Close()
	w.Header().Set("Content-Type", "application/octet-stream")
	http.ServeContent(w, r, "", time.Time{}, f)
	return nil
}

func (s *Server) putBlob(w http.ResponseWriter, r *http.Request) error {
	blob, err := blobOf(r)
	if err != nil {
		return err
	} else if r.ContentLength > depot.MaxBlob {
		return failf(http.StatusRequestEntityTooLarge, "the blob is over the limit of 64 GiB; split the layer")
	}
	return replyStatus(w, "ok", invalid(s.cluster.Depot.Put(blob, r.Body)))
}
