package testhost

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Config describes a host. The zero value is an online host with yoq run by root.
type Config struct {
	Rootless  bool // yoq is run by an ordinary user
	NoSubIDs  bool // who has no subordinate ids
	Delegated bool // who owns the host's cgroups
	Loader    bool // for whom root has started the loader by hand
	Offline   bool // there is no link to the outside, and so no default route

	// Timeout bounds the test; the default is six times [Patience].
	Timeout time.Duration
}

// Both runs test as the subtests "root" and "rootless".
func Both(t *testing.T, config Config, test func(*testing.T, *Host)) {
	t.Parallel()
	for _, mode := range []string{"root", "rootless"} {
		config := config
		config.Rootless = mode == "rootless"
		t.Run(mode, func(t *testing.T) { Run(t, config, test) })
	}
}

// AllModes runs test as the subtests "root", "rootless" and "loader", which is
// rootless with BPF programs from the loader.
func AllModes(t *testing.T, config Config, test func(*testing.T, *Host)) {
	config.Loader = false
	Both(t, config, test)
	config.Rootless, config.Loader = true, true
	t.Run("loader", func(t *testing.T) { Run(t, config, test) })
}

// Run calls test on a new host, in parallel with other tests. Once the test
// and its clean-ups are done, all of its containers must have been removed.
func Run(t *testing.T, config Config, test func(*testing.T, *Host)) {
	t.Parallel()
	if inside != nil {
		test(t, newHost(t, inside))
		return
	}

	dir, err := os.MkdirTemp(outside.dir, "")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	must(t, os.Chmod(dir, 0o755))

	groups, err := makeCgroups(filepath.Base(outside.dir) + "-" + filepath.Base(dir))
	t.Cleanup(func() { must(t, Poll(groups.remove)) })
	must(t, err)

	config.Timeout = cmp.Or(config.Timeout, 6*Patience)
	output, cpu, err := boot(t.Name(), plan{config, outside.checkout, filepath.Join(outside.dir, "yoq"), dir, groups})
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	if _, err := os.Stat(filepath.Join(dir, workDir)); err != nil {
		t.Fatalf("the test did not run on its host; is its name the same every time?\n%s", output)
	}
	if testing.Verbose() {
		t.Logf("%s took %.2f s of CPU\n%s", t.Name(), cpu.Seconds(), output)
	}
}

// boot runs one test in new namespaces, and returns what it printed and the CPU time of the whole host.
func boot(test string, p plan) ([]byte, time.Duration, error) {
	encoded, err := json.Marshal(p)
	if err != nil {
		return nil, 0, err
	}
	// The test's own timeout comes first, because it shows where the test hung.
	ctx, cancel := context.WithTimeout(outside.interrupt, p.Timeout+Patience)
	defer cancel()

	cmd := exec.CommandContext(ctx, "/proc/self/exe",
		"-test.run=^"+strings.ReplaceAll(regexp.QuoteMeta(test), "/", "$/^")+"$",
		"-test.timeout="+p.Timeout.String(),
		fmt.Sprint("-test.v=", testing.Verbose()))
	cmd.Env = append(os.Environ(), planVariable+"="+string(encoded))
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWNET | unix.CLONE_NEWNS | unix.CLONE_NEWPID | unix.CLONE_NEWIPC | unix.CLONE_NEWUTS,
		Setsid:     true,
		Pdeathsig:  unix.SIGKILL,
	}
	cmd.Cancel = func() error {
		p.Cgroups.thaw()
		return cmd.Process.Kill()
	}
	output, err := cmd.CombinedOutput()
	if err != nil {
		return output, 0, err
	}
	return output, cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime(), nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
