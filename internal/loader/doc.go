// Package loader gives ordinary users yoq's BPF programs, which only root may
// load. It has both ends: a service that root sets up, and its client.
//
// A caller chooses a kind of set and a subnet, and nothing else: no bytecode,
// path or descriptor of theirs is used. Each set is fresh, but for maps that
// the same user was given before. The loader keeps no descriptor, so it can
// end at any time and what it handed out goes on working.
package loader

// ProcessName is the argv[0] under which systemd starts the loader.
const ProcessName = "yoq-loader"

// Both are entries of /run itself, which only root can make.
const (
	// Socket is where the loader listens.
	Socket = "/run/yoq-loader.sock"

	runDir = "/run/yoq-loader"
)
