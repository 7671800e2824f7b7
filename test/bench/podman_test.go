//go:build bench

package bench

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

// Every choice here is the one that makes podman quicker, or lets it run on a
// machine without systemd.
const (
	containersConf = `[containers]
cgroups = "disabled"
default_ulimits = ["nofile=1024:1024", "nproc=4096:4096"]
log_driver = "k8s-file"
[engine]
cgroup_manager = "cgroupfs"
events_logger = "none"
runtime = "crun"
[network]
network_backend = "netavark"
`
	registriesConf = `[[registry]]
location = "` + testhost.RegistryAddr + `"
insecure = true
`
)

// A podman runs its commands in a mount namespace of its own, which hides the
// machine's /var/lib. One thread stays there, so a command costs nothing extra.
type podman struct {
	t        *testing.T
	host     *testhost.Host
	commands chan func()
}

func newPodman(t *testing.T, h *testhost.Host) *podman {
	for variable, content := range map[string]string{"CONTAINERS_CONF": containersConf, "CONTAINERS_REGISTRIES_CONF": registriesConf} {
		path := filepath.Join(h.Work, variable)
		check(t, os.WriteFile(path, []byte(content), 0o644))
		h.Setenv(variable, path)
	}
	h.Setenv("STORAGE_DRIVER", "overlay")

	p := &podman{t, h, make(chan func())}
	go func() {
		runtime.LockOSThread() // Never unlocked: the thread ends with the goroutine.
		for command := range p.commands {
			command()
		}
	}()
	t.Cleanup(func() { close(p.commands) })

	lib := filepath.Join(h.Work, "lib")
	h.Mkdir(lib)
	check(t, p.onThread(func() error { return enterMountNamespace(lib) }))
	// This ends the process that holds a rootless podman's user namespace.
	t.Cleanup(func() { p.do("system", "migrate") })
	return p
}

func enterMountNamespace(lib string) error {
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return err
	}
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return err
	}
	err := errors.Join(unix.Mount("", "/", "", unix.MS_REC|unix.MS_SHARED, ""), unix.Mount(lib, "/var/lib", "", unix.MS_BIND, ""))
	// crun refuses a hybrid layout, so show it v1 alone.
	const unified = "/sys/fs/cgroup/unified"
	if _, absent := os.Stat(unified); absent == nil {
		err = errors.Join(err, unix.Mount("hidden", unified, "tmpfs", 0, ""))
	}
	return err
}

func (p *podman) onThread(f func() error) error {
	result := make(chan error)
	p.commands <- func() { result <- f() }
	return <-result
}

func (p *podman) do(args ...string) {
	p.t.Helper()
	p.call("podman", args...)
}

// call runs podman, or buildah, which shares its settings and its images.
// It returns the trimmed output.
func (p *podman) call(program string, args ...string) string {
	p.t.Helper()
	var stdout, stderr strings.Builder
	cmd := p.host.Command(program, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := p.onThread(cmd.Run); err != nil {
		p.t.Fatalf("%s: %v\n%s%s", cmd, err, &stdout, &stderr)
	}
	return strings.TrimSpace(stdout.String())
}

// run is `podman run` on the bridge, which is not the default when rootless.
func (p *podman) run(args ...string) {
	p.t.Helper()
	p.do(append([]string{"run", "--network", "bridge"}, args...)...)
}
