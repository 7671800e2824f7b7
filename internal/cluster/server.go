// Package cluster runs apps on many machines.
//
// Servers keep one replicated map. While one leads, it has a [Leader]: the apps'
// own manager, whose database is a view of that map and whose site is the nodes.
// The map holds intent only. What runs is what the nodes report, so a new leader
// learns that afresh, and carries on from the releases' checkpoints.
package cluster

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/depot"
	"yoq/internal/cluster/trust"
	"yoq/internal/cluster/wire"
	"yoq/internal/engine"
	"yoq/internal/secret"
	"yoq/internal/wait"
)

// Config describes a server.
type Config struct {
	Engine *engine.Engine
	// Dir is the server's own, and private.
	Dir     string
	Version string
	Log     *slog.Logger

	JoinToken, APIToken string
	Self                consensus.Member
	Peers               map[uint64]string
	Raft                net.Listener

	// Ranges count only when the cluster is founded.
	Ranges wire.Ranges
	// OfflineAfter is how long a node may be silent before its work moves.
	OfflineAfter time.Duration
	// Alive says whether gossip has a node for up. Its work then stays three times as long.
	Alive func(node string) bool
}

// Server is one of a cluster's. It is safe for concurrent use.
type Server struct {
	Config
	Keys      trust.Keys
	Authority *trust.Authority
	Depot     depot.Depot
	node      *consensus.Node
	// servers and agents are for [wire.Client.With].
	servers, agents *wire.Client
	// leader is nil between terms.
	leader atomic.Pointer[Leader]
}

// Open reads the server's log.
func Open(config Config) (_ *Server, err error) {
	s := &Server{Config: config, Depot: depot.Depot(filepath.Join(config.Dir, "blobs"))}
	if s.Keys, err = trust.FromJoinToken(config.JoinToken); err != nil {
		return nil, err
	} else if config.JoinToken == config.APIToken {
		return nil, errors.New("the join token is the API token, so every agent could do everything; make one of them anew")
	}
	if s.Authority, err = s.Keys.Authority(config.APIToken); err != nil {
		return nil, err
	}
	s.servers, s.agents = wire.NewClient("", s.APIIdentity()), wire.NewClient("", s.Keys.Member())
	if err := os.MkdirAll(config.Dir, 0o700); err != nil {
		return nil, err
	}
	s.node, err = consensus.Open(consensus.Config{
		Self: config.Self, Peers: config.Peers, Dir: config.Dir, Listener: config.Raft, Identity: s.Keys.Server(config.APIToken), Log: config.Log,
	})
	if err != nil {
		return nil, err
	}
	keyFile := engine.KeyFile(config.Dir)
	if err := errors.Join(os.RemoveAll(s.viewsDir()), os.RemoveAll(keyFile)); err != nil {
		return nil, err
	}
	return s, secret.KeyOf(s.Keys.Storage()).Write(keyFile)
}

func (s *Server) viewsDir() string { return filepath.Join(s.Dir, "views") }

// APIIdentity is what the API proves to holders of the API token.
func (s *Server) APIIdentity() trust.Identity { return trust.Bearer(sha256.Sum256([]byte(s.APIToken))) }

// Run takes part until ctx ends, or this server cannot go on.
func (s *Server) Run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer cancel()
	workers.Go(func() { s.keepBlobs(ctx) })
	workers.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case term := <-s.node.Terms():
				s.lead(ctx, term)
			}
		}
	})
	return s.node.Run(ctx)
}

func (s *Server) lead(ctx context.Context, term *consensus.Term) {
	defer term.End()
	l, err := s.newLeader(term, s.node.Map)
	if err == nil {
		defer l.close()
		err = l.settleRanges()
	}
	if err == nil {
		s.leader.Store(l)
		err = l.run()
		s.leader.Store(nil)
	}
	if term.Context().Err() == nil {
		s.Log.Error("lead the cluster", "error", err)
		_ = s.StepDown(ctx) // Another, perhaps newer, may do better.
		_ = wait.For(ctx, time.Second)
	}
}

// NotLeaderError reports that nothing was done. Leader is its API's address, if one is known.
type NotLeaderError struct {
	Leader string
	// Reign ends when this server no longer takes that for the leader.
	Reign context.Context
}

func (NotLeaderError) Error() string { return wire.NotLeader }

// Leader returns this server's, once a majority has confirmed it. All that was acknowledged before the call is in it.
func (s *Server) Leader(ctx context.Context) (*Leader, error) {
	for began := time.Now(); ; {
		if l := s.leader.Load(); l != nil && l.ctx.Err() == nil && l.term.Confirm() == nil {
			return l, nil
		}
		switch status := s.node.Status(); {
		case status.Leader != status.ID && status.Leader != 0:
			return nil, NotLeaderError{s.node.Member(status.Leader).API, status.Reign}
		case status.Leader == 0, time.Since(began) > 5*time.Second, wait.For(ctx, 10*time.Millisecond) != nil:
			return nil, NotLeaderError{}
		}
	}
}

// StepDown hands the lead on.
func (s *Server) StepDown(ctx context.Context) error {
	if status := s.node.Status(); status.Leader != status.ID {
		return NotLeaderError{s.node.Member(status.Leader).API, status.Reign}
	}
	return s.node.StepDown(ctx)
}

// Status needs no leader.
func (s *Server) Status() wire.Status {
	raft := s.node.Status()
	status := wire.Status{Cluster: true, ID: raft.ID, Role: raft.Role, Term: raft.Term, Applied: raft.Applied, Servers: []wire.Server{}}
	if raft.Leader != 0 {
		status.LeaderID, status.Leader = &raft.Leader, new(s.node.Member(raft.Leader).API)
	}
	for _, m := range s.node.Members() {
		status.Servers = append(status.Servers, wire.Server{ID: m.ID, API: m.API, Voter: slices.Contains(raft.Voters, m.ID)})
	}
	status.Peers = max(len(status.Servers)-1, 0)
	return status
}

// Propose makes changes to the map as they are given, if a leader could read the result.
func (l *Leader) Propose(changes []consensus.Change) error {
	for _, c := range changes {
		if table, rest, _ := strings.Cut(c.Key, "/"); table == "" || rest == "" || table == consensus.MemberTable {
			return fmt.Errorf("%.80q cannot be changed; a key is TABLE/NAME, in any table but %s", c.Key, consensus.MemberTable)
		}
	}
	trial, err := l.server.newLeader(l.term, l.server.node.With(changes...))
	if err != nil {
		return err
	}
	trial.close()
	defer l.term.End() // The next term reads them.
	return l.term.Submit(changes...).Wait()
}

// RemoveServer takes a server out of the Raft group.
func (l *Leader) RemoveServer(ctx context.Context, id uint64) error { return l.term.Remove(ctx, id) }
