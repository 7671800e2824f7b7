package testhost

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

// /proc/self shows the main thread, so no goroutine that changes its own
// namespaces may ever get to run on it.
func init() { runtime.LockOSThread() }

// planVariable carries a [plan] to the copies of the test binary inside a host.
const planVariable = "YOQ_TESTHOST"

// A plan is what the test binary outside a host tells those inside.
type plan struct {
	Config
	Checkout string // the repository
	Program  string // a copy of bin/yoq that anyone may run
	Dir      string // the host's own files
	Cgroups  cgroups
}

var (
	// inside is set in the processes that run in a host.
	inside *plan

	// outside is set in the process that go test started.
	outside struct {
		interrupt context.Context // ends on Ctrl-C, so that hosts are still removed
		dir       string
		checkout  string
	}
)

// Main runs the tests and returns their exit status. Call it from TestMain.
func Main(m *testing.M) int {
	status, err := dispatch(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, "testhost:", err)
		return 1
	}
	return status
}

// Inside reports whether this process is one of those that [Run] starts.
func Inside() bool { return os.Getenv(planVariable) != "" }

func dispatch(m *testing.M) (int, error) {
	if !Inside() {
		return runOutside(m)
	}
	if err := json.Unmarshal([]byte(os.Getenv(planVariable)), &inside); err != nil {
		return 0, err
	}
	if os.Getpid() == 1 {
		return runInit(inside)
	}
	return m.Run(), nil
}

func runOutside(m *testing.M) (status int, err error) {
	if os.Geteuid() != 0 {
		return 0, errors.New("these tests make namespaces and need root; run them with `make test`")
	}
	if outside.checkout, err = findCheckout(); err != nil {
		return 0, err
	}
	if outside.dir, err = os.MkdirTemp("", "yoq-test"); err != nil {
		return 0, err
	}
	defer os.RemoveAll(outside.dir)

	// The ordinary user may have no access to the checkout, and bin/yoq may be rebuilt meanwhile.
	unix.Umask(0o022)
	err = errors.Join(
		os.Chmod(outside.dir, 0o755),
		copyProgram(filepath.Join(outside.checkout, "bin/yoq"), filepath.Join(outside.dir, "yoq")),
		os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin:"+filepath.Join(outside.checkout, ".cache/bin")),
	)
	if err == nil {
		_, err = exec.LookPath("docker-registry")
	}
	if err == nil {
		_, err = os.Stat(filepath.Join(outside.checkout, imageStorage))
	}
	if err != nil {
		return 0, fmt.Errorf("%w; run `make fixtures`", err)
	}

	var stop context.CancelFunc
	outside.interrupt, stop = signal.NotifyContext(context.Background(), unix.SIGINT, unix.SIGTERM)
	defer stop()
	return m.Run(), nil
}

func findCheckout() (string, error) {
	dir, err := os.Getwd()
	for ; err == nil && dir != "/"; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir, nil
		}
	}
	return "", errors.Join(errors.New("the working directory is not in a checkout"), err)
}

func copyProgram(from, to string) error {
	program, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	return os.WriteFile(to, program, 0o755)
}
