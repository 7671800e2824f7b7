package doctor

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"yoq/internal/inroot"
)

// ProbeProcess is the argv[0] by which main knows to call [Probe].
const ProbeProcess = "yoq-probe"

// The mounts that a container which yoq runs in is likely to forbid.
var mountRemedies = map[string]string{
	"mount":   "inside another container, start that with --security-opt seccomp=unconfined --security-opt apparmor=unconfined",
	"proc":    "inside another container, start that with --security-opt systempaths=unconfined (podman: unmask=ALL)",
	"overlay": "put YOQ_HOME on ext4, XFS or btrfs; inside another container, that means a volume",
}

// Probe makes a build step's mounts in dir, from inside new namespaces, and
// prints the first that fails.
func Probe(dir string) error {
	if err := unix.Chdir(dir); err != nil {
		return err
	}
	for _, name := range []string{"lower", "upper", "work", "root"} {
		if err := os.Mkdir(name, 0o700); err != nil {
			return err
		}
	}
	for _, m := range []struct{ name, kind, options string }{
		{"mount", "tmpfs", ""}, {"proc", "proc", ""}, {"overlay", "overlay", "userxattr,volatile,lowerdir=lower,upperdir=upper,workdir=work"},
	} {
		if err := unix.Mount(m.kind, "root", m.kind, unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, m.options); err != nil {
			_, err = fmt.Printf("%s: %v", m.name, err)
			return err
		}
	}
	return nil
}

// tryMounts runs [Probe] on the file system that the state is, or will be, on.
func (m machine) tryMounts() (string, error) {
	dir, err := os.MkdirTemp(m.stateDisk(), ".yoq-probe")
	if err != nil {
		return "", err
	}
	defer func() { _ = inroot.RemoveAll(dir) }()
	probe := &exec.Cmd{Path: "/proc/self/exe", Args: []string{ProbeProcess, dir}, Env: []string{}, SysProcAttr: &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS | syscall.CLONE_NEWPID,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
	}}
	failure, err := probe.Output()
	return string(failure), err
}

// Build checks what a RUN step needs, which matters most inside a CI container.
// It is apart from [Run] since it starts this program again, as [ProbeProcess].
func Build(env Env) Check {
	f := machine{Env: env}.build()
	return Check{"build", f.status, f.message}
}

func mayConfigureNetworks() bool {
	const needed = 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_SYS_ADMIN
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && sets[0].Effective&needed == needed
}

func (m machine) build() finding {
	failure, err := m.tryMounts()
	if errors.Is(err, unix.EPERM) {
		return fail("a step cannot have its namespaces", mountRemedies["mount"])
	} else if err != nil {
		return unchecked(err, "see that the state directory can be written, and user namespaces made")
	}
	if name, _, failed := strings.Cut(failure, ":"); failed {
		return fail("a step cannot make its mounts ("+failure+")", mountRemedies[name])
	}
	if m.Rootless && unix.Access("/dev/net/tun", unix.R_OK|unix.W_OK) != nil {
		return warn("steps run, but cannot reach the outside without /dev/net/tun",
			"build with --network host, or inside another container start that with --device /dev/net/tun")
	}
	if !m.Rootless && !mayConfigureNetworks() {
		return warn("steps run, but root cannot make the bridge without CAP_NET_ADMIN and CAP_SYS_ADMIN", "build with --network host")
	}
	return pass("steps can make their namespaces and mounts")
}
