package testhost

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	workDir = "work"

	// Hostname is the name of every test host.
	Hostname = "testhost"
)

// A Host is the machine that a test runs on. The test itself stays root; the
// commands that it starts through the Host are run by the host's user.
// Methods fail the test when they cannot do their job.
type Host struct {
	Config

	Checkout string // the repository, which only root is sure to be able to read
	Home     string
	Work     string // an empty directory of the user's, where commands start
	Runtime  string // yoq's runtime directory

	// Registry holds busybox, debian, nginx, python and redis, and takes pushes.
	Registry *Registry

	t        *testing.T
	dir      string
	cgroups  cgroups
	env      []string
	outside  int // the outside's network namespace
	machines int

	// What the harness put there is no leak.
	ownMounts []string
	ownPIDs   []int
}

func newHost(t *testing.T, p *plan) *Host {
	h := &Host{
		Config:   p.Config,
		Checkout: p.Checkout,
		Home:     filepath.Join(p.Dir, "home"),
		Work:     filepath.Join(p.Dir, workDir),
		Runtime:  "/run/yoq",
		t:        t,
		dir:      p.Dir,
		cgroups:  p.Cgroups,
		ownPIDs:  []int{1, os.Getpid()},
	}
	bin, tmp := filepath.Join(p.Dir, "bin"), filepath.Join(p.Dir, "tmp")
	for _, dir := range []string{h.Home, h.Work, bin, tmp} {
		h.Mkdir(dir)
	}
	must(t, os.Symlink(p.Program, filepath.Join(bin, "yoq")))
	h.Setenv("PATH", bin+":/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin")
	h.Setenv("HOME", h.Home)
	h.Setenv("TMPDIR", tmp)
	h.Setenv("YOQ_HOME", filepath.Join(h.Home, "state"))

	must(t, unix.Sethostname([]byte(Hostname)))
	h.writeEtc("hosts", "127.0.0.1 localhost "+Hostname+"\n")
	h.writeEtc("resolv.conf", "nameserver "+ResolverAddr+"\n")
	must(t, netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}}))
	if h.Rootless {
		h.addUser()
	}
	if h.Rootless && h.Loader {
		h.StartLoader()
	}
	if !h.Offline {
		must(t, h.connectOutside())
	}
	must(t, mountCopy(filepath.Join(p.Checkout, imageStorage), h.storage(), filepath.Join(p.Dir, "pushed")))
	h.Registry = h.startRegistry(RegistryAddr, nil)

	h.ownMounts = h.mounts()
	t.Cleanup(h.shutDown)
	return h
}

// Env returns the environment of the host's commands.
func (h *Host) Env() []string { return slices.Clone(h.env) }

// Setenv sets a variable for all later commands. An empty value unsets it.
func (h *Host) Setenv(name, value string) {
	h.env = slices.DeleteFunc(h.env, func(entry string) bool { return strings.HasPrefix(entry, name+"=") })
	if value != "" {
		h.env = append(h.env, name+"="+value)
	}
}

// Getenv returns a variable as the host's commands see it.
func (h *Host) Getenv(name string) string {
	for _, entry := range h.env {
		if value, ok := strings.CutPrefix(entry, name+"="); ok {
			return value
		}
	}
	return ""
}

// State returns yoq's state directory, which is $YOQ_HOME.
func (h *Host) State() string { return h.Getenv("YOQ_HOME") }

// Mkdir makes a directory that belongs to the user.
func (h *Host) Mkdir(path string) {
	h.t.Helper()
	must(h.t, errors.Join(os.MkdirAll(path, 0o755), os.Chown(path, h.UID(), h.UID())))
}

// SmallDisk puts a file system of the given size at path, for the user to fill
// up. The function it returns changes the size.
func (h *Host) SmallDisk(path string, bytes int) (resize func(bytes int)) {
	h.t.Helper()
	h.Mkdir(path)
	must(h.t, mount("disk", path, "tmpfs", 0, fmt.Sprintf("size=%d,mode=0700,uid=%d,gid=%[2]d", bytes, h.UID())))
	h.ownMounts = append(h.ownMounts, path)
	return func(bytes int) {
		h.t.Helper()
		must(h.t, mount("", path, "", unix.MS_REMOUNT, fmt.Sprint("size=", bytes)))
	}
}

// writeEtc replaces a file in the host's /etc. It does not follow a symlink,
// which could lead to a file of the machine's.
func (h *Host) writeEtc(name, content string) {
	path := filepath.Join("/etc", name)
	must(h.t, os.RemoveAll(path))
	must(h.t, os.WriteFile(path, []byte(content), 0o644))
}
