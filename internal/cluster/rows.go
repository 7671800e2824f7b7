package cluster

import (
	"crypto/sha256"
	"encoding/json"
	"strings"

	"yoq/internal/cluster/consensus"
	"yoq/internal/state"
)

// rowsIn returns those of the apps' database, by the keys that [replicator] was given.
func rowsIn(stored *consensus.Map) map[string]json.RawMessage {
	rows := map[string]json.RawMessage{}
	for _, table := range stored.Tables() {
		if name, isRows := strings.CutPrefix(table, rowTable); isRows {
			for key, value := range stored.Table(table) {
				rows[name+"/"+key] = value
			}
		}
	}
	return rows
}

// replicator puts the rows of the apps' database in the map.
type replicator struct{ *Leader }

func (r replicator) Replicate(rows []state.Row) error {
	changes := make([]consensus.Change, len(rows))
	for i, row := range rows {
		changes[i] = consensus.Change{Key: rowTable + row.Key, Value: row.Value}
	}
	return r.term.Submit(changes...).Wait()
}

// Committed waits for the nodes, so that as on one host a change holds when its command returns.
func (r replicator) Committed(rows []state.Row, err error) {
	if err != nil {
		r.term.End()
		return
	}
	r.mu.Lock()
	before := r.seq
	for _, row := range rows {
		switch table, _, _ := strings.Cut(row.Key, "/"); table {
		case "secrets", "configs", "policies", "credentials":
			r.suppliesSeq = r.share()
		case "apps", "challenges":
			r.routesSeq = r.share()
		}
	}
	told := r.seq != before
	r.changed.fire()
	r.mu.Unlock()
	if told {
		// An empty node that this leader has never heard is most likely its dead predecessor's.
		_ = r.settleOn(r.ctx, func(n *node) bool { return n.reported || len(n.placed) > 0 }) // The change is made.
	}
}

// Tokens returns the scoped tokens by digest. On a follower they may lag.
func (s *Server) Tokens() map[[sha256.Size]byte]state.Token {
	tokens := map[[sha256.Size]byte]state.Token{}
	for _, row := range s.node.Table(rowTable + strings.TrimSuffix(state.TokenRows, "/")) {
		if token, digest, err := state.TokenInRow(row); err == nil {
			tokens[digest] = token
		}
	}
	return tokens
}
