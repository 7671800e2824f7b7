package cluster

import (
	"context"
	"time"

	"yoq/internal/cluster/consensus"
	"yoq/internal/cluster/wire"
)

// Info is this server's.
func (s *Server) Info() wire.NodeInfo {
	return wire.NodeInfo{ID: s.Self.ID, UnixMS: time.Now().UnixMilli(), Version: s.Version, Protocol: wire.Protocol}
}

// timed gives the least skew that explains the answer.
func timed(known wire.NodeInfo, get func() (wire.NodeInfo, error)) wire.PeerInfo {
	began := time.Now()
	info, err := get()
	if err != nil {
		return wire.PeerInfo{NodeInfo: known}
	}
	return wire.PeerInfo{NodeInfo: info, Reachable: 1, SkewMS: info.UnixMS - min(max(info.UnixMS, began.UnixMilli()), time.Now().UnixMilli())}
}

// ServersInfo asks every server, and needs no leader.
func (s *Server) ServersInfo(ctx context.Context) []wire.PeerInfo {
	ctx, cancel := context.WithTimeout(ctx, queryTime)
	defer cancel()
	members := s.node.Members()
	all := make([]wire.PeerInfo, len(members))
	each(members, func(i int, m consensus.Member) {
		all[i] = timed(wire.NodeInfo{ID: m.ID}, func() (wire.NodeInfo, error) {
			return wire.Get[wire.NodeInfo](ctx, s.servers.With(s.APIToken, m.API), "/cluster/node-info")
		})
	})
	return all
}

// NodesInfo asks every node that is not offline.
func (l *Leader) NodesInfo(ctx context.Context) []wire.PeerInfo {
	nodes := l.online()
	all := make([]wire.PeerInfo, len(nodes))
	each(nodes, func(i int, node string) {
		all[i] = timed(wire.NodeInfo{Agent: node}, func() (wire.NodeInfo, error) { return ask[wire.NodeInfo](ctx, l, node, "/info") })
	})
	return all
}
