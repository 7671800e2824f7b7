// Package nettest runs tests against the real kernel without touching the
// machine's own network. The tests must be started as root.
package nettest

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Namespaces is a set of namespaces to run a test in.
type Namespaces uintptr

const (
	// Root is a host of the test's own, with only a loopback link.
	Root Namespaces = unix.CLONE_NEWNET | unix.CLONE_NEWNS
	// Rootless is Root in a user namespace, where BPF is forbidden.
	Rootless = Root | unix.CLONE_NEWUSER
	// Powerless, within Root, is a user namespace with no say over the host.
	Powerless Namespaces = unix.CLONE_NEWUSER
)

// entered lists the tests whose namespaces this process is in.
const entered = "YOQ_NETTEST_ENTERED"

// Run runs body in a copy of the test process, in new namespaces. A test that
// nests calls gives each a subtest, and its outer body runs once more in the
// inner namespaces.
func Run(t *testing.T, ns Namespaces, body func(t *testing.T)) {
	t.Helper()
	path := strings.Fields(os.Getenv(entered))
	if i := slices.Index(path, t.Name()); i >= 0 {
		if i == len(path)-1 && ns&unix.CLONE_NEWNET != 0 {
			Must(t, unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""))
			Must(t, netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}}))
		}
		body(t)
		return
	}

	pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	cmd := exec.CommandContext(t.Context(), "/proc/self/exe", "-test.v", "-test.timeout=3m", "-test.run="+pattern)
	cmd.Env = append(os.Environ(), entered+"="+strings.Join(append(path, t.Name()), " "))
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: uintptr(ns)}
	if ns&unix.CLONE_NEWUSER != 0 {
		// Staying uid 0 keeps /dev/net/tun usable where its mode is 0600.
		single := []syscall.SysProcIDMap{{ContainerID: 0, HostID: 0, Size: 1}}
		cmd.SysProcAttr.UidMappings, cmd.SysProcAttr.GidMappings = single, single
	}
	out, err := cmd.CombinedOutput()
	if err != nil || !strings.Contains(string(out), "--- PASS: "+t.Name()+" ") {
		t.Fatalf("in its own namespaces, which takes root: %v\n%s", err, out)
	}
	t.Logf("%s", out)
}

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
