// Package doctor finds out what this machine lets yoq do.
//
// Checks try the thing itself where they can, and leave the host as it was:
// they leave no file and load no module. A check that cannot tell says "could
// not check", never that the thing is absent.
package doctor

import (
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"strings"
	"sync"

	"yoq/network"
)

// Status is the outcome of a check.
type Status string

// The outcomes, best first.
const (
	Pass Status = "PASS"
	Warn Status = "WARN" // Containers run, but something is missing.
	Fail Status = "FAIL" // Containers do not run.
)

// Check is one finding. Unless it passed, its message says how to mend it.
type Check struct {
	Name    string `json:"name"`
	Status  Status `json:"status"`
	Message string `json:"message"`
}

// Env is what the rest of yoq already knows.
type Env struct {
	StateDir string
	Rootless bool
	// UID is the user's id on the host. The process may be root in yoq's
	// user namespace.
	UID     int
	Cgroups struct {
		Unified bool
		// Err is nil if limits can be set, and else gives cause and remedy.
		Err error
	}
	// SubIDs counts the user's subordinate ids.
	SubIDs struct {
		UIDs, GIDs int
		Err        error
	}
	// Network is nil if it is not up.
	Network *network.Status
	// KeeperPID is the file that has the keeper's.
	KeeperPID string
	// Subnet holds containers' addresses, and Services the virtual ones.
	// Zero means the default range.
	Subnet, Services netip.Prefix
	// Published counts the ports that other hosts can reach.
	Published int
}

// Run makes every check, in a fixed order.
func Run(env Env) []Check {
	m := machine{Env: env, root: os.DirFS("/"), bpf: sync.OnceValue(func() bpfTrial { return tryBPF(env.Rootless) })}
	var checks []Check
	for _, c := range []struct {
		name string
		run  func() finding
	}{
		{"kernel", m.kernel},
		{"cgroup-v2", m.cgroups},
		{"ebpf", m.ebpf},
		{"gpu", m.gpu},
		{"wireguard", m.wireGuard},
		{"infiniband", m.infiniBand},
		{"disk-space", m.diskSpace},
		{"io-uring", m.ioUring},
		{"bpf-jit", m.bpfJIT},
		{"mtu", m.mtu},
		{"user-namespaces", m.userNamespaces},
		{"subuids", m.subIDs},
		{"dataplane", m.dataplane},
		{"firewall", m.firewall},
		{"subnet", m.subnet},
	} {
		f := c.run()
		checks = append(checks, Check{c.name, f.status, f.message})
	}
	return checks
}

// machine is what the checks look at.
type machine struct {
	Env
	root fs.FS
	bpf  func() bpfTrial
}

// read returns a one-line file of /proc or /sys.
func (m machine) read(path string) (string, error) {
	data, err := fs.ReadFile(m.root, path)
	return strings.TrimSpace(string(data)), err
}

type finding struct {
	status  Status
	message string
}

func pass(format string, args ...any) finding { return finding{Pass, fmt.Sprintf(format, args...)} }

func warn(problem, remedy string) finding { return finding{Warn, problem + "; " + remedy} }

func fail(problem, remedy string) finding { return finding{Fail, problem + "; " + remedy} }

func unchecked(err error, remedy string) finding {
	return warn("could not check: "+err.Error(), remedy)
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
