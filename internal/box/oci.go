package box

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"yoq/internal/engine"
)

// knownRuntimes are those that a file may ask for, each with the flag that has it
// leave cgroups alone. Without one, a runtime is given the limits to set itself.
var knownRuntimes = map[string]string{
	"crun": "--cgroup-manager=disabled", "krun": "--cgroup-manager=disabled", "runsc": "--ignore-cgroups",
	"runc": "", "youki": "", "kata-runtime": "",
}

// An ociRuntime has a container of its own within the box's, in which nothing else runs.
type ociRuntime struct {
	engine     *engine.Engine
	path, flag string
}

func findRuntime(e *engine.Engine, name string) (ociRuntime, error) {
	path, err := exec.LookPath(name)
	return ociRuntime{e, path, knownRuntimes[filepath.Base(name)]}, err
}

func (o ociRuntime) file(c engine.Container, name string) string {
	return o.engine.RunFile(c.ID, filepath.Join("guest", name))
}

func guestID(c engine.Container) string { return "yoq-box-" + c.ID }

func (o ociRuntime) command(c engine.Container, args ...string) *exec.Cmd {
	flags := slices.DeleteFunc([]string{"--root", o.file(c, "state"), o.flag}, func(flag string) bool { return flag == "" })
	cmd := exec.Command(o.path, append(flags, args...)...)
	// What stays behind in the box may keep the streams open.
	cmd.WaitDelay = 200 * time.Millisecond
	cmd.Dir = o.file(c, "")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return cmd
}

func (o ociRuntime) start(ctx context.Context, c engine.Container, cmd *exec.Cmd) error {
	if err := os.MkdirAll(o.file(c, "root"), 0o700); err != nil {
		return err
	}
	return c.StartBeside(ctx, cmd, o.file(c, "root"), o.flag != "")
}

// call returns what the runtime prints.
func (o ociRuntime) call(ctx context.Context, c engine.Container, args ...string) ([]byte, error) {
	cmd := o.command(c, args...)
	stdout, stderr := new(bytes.Buffer), new(bytes.Buffer)
	cmd.Stdout, cmd.Stderr = stdout, stderr
	err := o.start(ctx, c, cmd)
	if err == nil {
		err = cmd.Wait()
	}
	if err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return nil, fmt.Errorf("%s %s: %w: %.500s", filepath.Base(o.path), args[0], err, strings.TrimSpace(stderr.String()))
	}
	return stdout.Bytes(), nil
}

// idle is the guest's first process. A shell that waits reaps every orphan.
const idle = `exec >/dev/null 2>&1; while :; do sleep 2147483647 & wait; done`

func (o ociRuntime) ready(ctx context.Context, c engine.Container) error {
	var state specs.State
	if answer, err := o.call(ctx, c, "state", guestID(c)); err == nil {
		if json.Unmarshal(answer, &state) == nil && state.Status == specs.StateRunning {
			return nil
		}
		o.release(ctx, c)
	}
	spec, err := o.engine.GuestSpec(c, o.file(c, "root"), []string{"/bin/sh", "-c", idle})
	if err != nil {
		return err
	}
	if limits, _ := c.Config.Limits.Resources(); o.flag == "" {
		spec.Linux.Resources = &limits
	}
	text, err := json.Marshal(spec)
	if err == nil {
		err = os.WriteFile(o.file(c, "config.json"), text, 0o600)
	}
	if err == nil {
		_, err = o.call(ctx, c, "run", "--detach", "--bundle", o.file(c, ""), guestID(c))
	}
	return err
}

func (o ociRuntime) release(ctx context.Context, c engine.Container) {
	_, _ = o.call(ctx, c, "delete", "--force", guestID(c)) // There may be none.
}

func (o ociRuntime) run(ctx context.Context, c engine.Container, asked command) (int, error) {
	described, err := o.describe(c, asked)
	if err != nil {
		return 0, err
	}
	defer os.Remove(described)
	cmd := o.command(c, "exec", "--process", described, guestID(c))
	if err := connect(cmd, asked); err != nil {
		return 0, err
	}
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGUSR1, unix.SIGUSR2)
	defer close(signals)
	defer signal.Stop(signals)
	if err := o.start(ctx, c, cmd); err != nil {
		return 0, err
	}
	go func() {
		for caught := range signals {
			_ = cmd.Process.Signal(caught) // It may have ended.
		}
	}()
	if err := cmd.Wait(); cmd.ProcessState == nil {
		return 0, err
	} else if status := cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signaled() {
		return 128 + int(status.Signal()), nil
	}
	return cmd.ProcessState.ExitCode(), nil
}

// describe writes a command to a new file.
func (o ociRuntime) describe(c engine.Container, asked command) (path string, _ error) {
	req, err := asked.request()
	if err != nil {
		return "", err
	}
	process, err := c.GuestProcess(req)
	if err != nil {
		return "", err
	}
	f, err := os.CreateTemp(o.file(c, ""), "process")
	if err != nil {
		return "", err
	}
	return f.Name(), errors.Join(json.NewEncoder(f).Encode(process), f.Close())
}

// connect gives the runtime our terminal, for it to copy to the box's own. Otherwise
// it gets pipes, since it hands those on, and ours may be files or a terminal.
func connect(cmd *exec.Cmd, asked command) error {
	switch {
	case asked.terminal:
		cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
		cmd.SysProcAttr.Setsid = false
	case asked.output != nil:
		cmd.Stdout, cmd.Stderr = asked.output, asked.output
	default:
		cmd.Stdout, cmd.Stderr = struct{ io.Writer }{os.Stdout}, struct{ io.Writer }{os.Stderr}
		cmd.WaitDelay = 0 // A slow reader must not lose the last of the output.
		input, err := cmd.StdinPipe()
		if err != nil {
			return err
		}
		go func() {
			_, _ = io.Copy(input, os.Stdin) // The command need not read it all.
			_ = input.Close()
		}()
	}
	return nil
}
