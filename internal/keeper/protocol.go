// Package keeper holds what must outlive a command: an ordinary user's
// namespaces, the name server, the published ports and the BPF maps.
//
// Each user has at most one keeper. A command starts it when it needs one, and
// it exits when it has been idle for a minute, unless the host is in a
// cluster. It keeps no state of its own: if it is killed the containers run on,
// and the next keeper rebuilds all that it served from the runtime directory.
package keeper

import (
	"yoq/bpf"
	"yoq/network"
)

// ProcessName is the keeper's argv[0], by which main knows to call [Serve].
const ProcessName = "yoq-keeper"

// A request and its response are each a line of JSON. A keeper may be older
// than its client, so an operation's meaning never changes.
type request struct {
	Op        operation `json:"op"`
	Container string    `json:"container,omitempty"`
}

type operation string

const (
	opSync         operation = "sync"          // answered with the bridge's namespace
	opForget       operation = "forget"        // as sync, but brings no network up
	opKeepTerminal operation = "keep-terminal" // comes with a pty master
	opTerminal     operation = "terminal"      // answered with one
	opStatus       operation = "status"
	opReload       operation = "reload"
	opFollow       operation = "follow" // brings the network up
	opMetrics      operation = "metrics"
	opRelayed      operation = "relayed"
	opBlockIO      operation = "block-io"
	opOccupancy    operation = "occupancy"
	opHandOver     operation = "hand-over" // hung up on once a successor can start
)

type response struct {
	Error   string          `json:"error,omitempty"`
	Network *network.Status `json:"network,omitempty"`
	Metrics network.Metrics `json:"metrics,omitzero"`
	Relayed int             `json:"relayed,omitempty"`
	// BlockIO is by container id.
	BlockIO map[string]bpf.BlockIO `json:"block_io,omitempty"`
	Maps    []bpf.Occupancy        `json:"maps,omitempty"`
}
