package testhost

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
)

// Command prepares a program, such as "yoq", to be run by the host's user.
func (h *Host) Command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(h.lookPath(program), args...)
	cmd.Args[0] = program
	cmd.Dir = h.Work
	cmd.Env = h.Env()
	cmd.SysProcAttr = &syscall.SysProcAttr{}
	if h.Rootless {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: UserID, Gid: UserID}
	}
	// A daemon that keeps the command's output open then fails the test instead of hanging it.
	cmd.WaitDelay = Patience
	return cmd
}

func (h *Host) lookPath(program string) string {
	for _, dir := range filepath.SplitList(h.Getenv("PATH")) {
		path := filepath.Join(dir, program)
		if _, err := os.Stat(path); err == nil && !strings.Contains(program, "/") {
			return path
		}
	}
	return program
}

// A Result is how a command ended.
type Result struct {
	Status         int // 128 + n after signal n, as in a shell
	Stdout, Stderr string
}

// Try runs a command, which may fail, to its end.
func (h *Host) Try(cmd *exec.Cmd) Result {
	h.t.Helper()
	return h.try(cmd, cmd.Run)
}

func (h *Host) try(cmd *exec.Cmd, run func() error) Result {
	h.t.Helper()
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	status, err := ExitStatus(run())
	if err != nil {
		h.t.Fatalf("%s: %v\n%s", strings.Join(cmd.Args, " "), err, &stderr)
	}
	return Result{status, stdout.String(), stderr.String()}
}

// Output runs a command that must succeed, and returns its trimmed output.
func (h *Host) Output(cmd *exec.Cmd) string {
	h.t.Helper()
	return h.output(cmd, h.Try(cmd))
}

func (h *Host) output(cmd *exec.Cmd, result Result) string {
	h.t.Helper()
	if result.Status != 0 {
		h.t.Fatalf("%s: exit status %d\n%s%s", strings.Join(cmd.Args, " "), result.Status, result.Stdout, result.Stderr)
	}
	return strings.TrimSpace(result.Stdout)
}

// Yoq is [Host.Output] of a yoq command.
func (h *Host) Yoq(args ...string) string {
	h.t.Helper()
	return h.Output(h.Command("yoq", args...))
}

// ExitStatus turns the error from waiting for a command into the status that a
// shell would give. It returns the error if that is about something else.
func ExitStatus(err error) (int, error) {
	exit, ok := errors.AsType[*exec.ExitError](err)
	if !ok {
		return 0, err
	}
	if status := exit.Sys().(syscall.WaitStatus); status.Signaled() {
		return 128 + int(status.Signal()), nil
	}
	return exit.ExitCode(), nil
}
