package dev

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"yoq/manifest"
)

// A rig runs a session in a directory. As its target it notes each call, and
// runs each service's command as a plain process.
type rig struct {
	*testing.T
	dir string

	mu      sync.Mutex
	app     *manifest.App
	broken  error         // what loading returns
	failing error         // what Apply returns
	hold    chan struct{} // if set, what Apply waits for
	calls   []string
	said    []string
	running map[string]*exec.Cmd
	// onLine is called the moment that a service prints a line.
	onLine func(line string)
}

func newRig(t *testing.T, script string) *rig {
	t.Parallel()
	dir, err := os.MkdirTemp("/var/tmp", "yoq-dev") // which unlike /tmp is on a disk everywhere
	r := &rig{T: t, dir: dir, running: map[string]*exec.Cmd{}, onLine: func(string) {}}
	r.must(err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	r.shell("mkdir fence; " + script)
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) shell(script string) {
	r.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = r.dir
	if out, err := cmd.CombinedOutput(); err != nil {
		r.Fatalf("%s: %v: %s", script, err, out)
	}
}

func (r *rig) locked(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

// service takes binds as "SOURCE:TARGET", which are read-only unless it has a command.
func (r *rig) service(name, command string, binds ...string) manifest.Service {
	s := manifest.Service{Watch: manifest.Watch{Debounce: new(manifest.Duration(30 * time.Millisecond))}}
	if s.Name = name; command != "" {
		s.Command = []string{"sh", "-c", command}
	}
	for _, bind := range binds {
		source, target, _ := strings.Cut(bind, ":")
		s.Volumes = append(s.Volumes, manifest.Mount{Kind: manifest.BindMount, Source: r.dir + "/" + source, Target: target, ReadOnly: command == ""})
	}
	return s
}

func (r *rig) setApp(services ...manifest.Service) {
	fence := r.service("fence", "", "fence:/fence")
	*fence.Watch.Debounce *= 3
	app := &manifest.App{Files: []string{r.dir + "/app.toml"}}
	app.Services, app.Secrets = append(services, fence), []manifest.Secret{{File: r.dir + "/secret"}}
	r.locked(func() { r.app = app })
}

func (r *rig) start(services ...manifest.Service) {
	r.setApp(services...)
	load := func() (app *manifest.App, err error) {
		r.locked(func() { app, err = r.app, r.broken })
		return app, err
	}
	say := func(service, message string) {
		r.locked(func() { r.said = append(r.said, service+": "+strings.ReplaceAll(message, r.dir+"/", "")) })
	}
	ready, ended := make(chan struct{}), make(chan error, 1)
	go func() { ended <- Run(r.Context(), r.app, load, r, func() { close(ready) }, say) }()
	r.Cleanup(func() {
		r.must(<-ended)
		for _, s := range services {
			r.kill(s.Name)
		}
		if r.Failed() {
			r.Logf("said:\n%s", strings.Join(r.said, "\n"))
		}
	})
	<-ready
	for _, s := range services {
		r.must(r.launch(s.Name))
	}
}

func (r *rig) kill(service string) {
	var cmd *exec.Cmd
	r.locked(func() { cmd = r.running[service]; delete(r.running, service) })
	if cmd != nil {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_ = cmd.Wait()
	}
}

func (r *rig) launch(service string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	i := slices.IndexFunc(r.app.Services, func(s manifest.Service) bool { return s.Name == service })
	if i < 0 || r.app.Services[i].Command == nil {
		return nil
	}
	output, input, err := os.Pipe()
	if err != nil {
		return err
	}
	defer input.Close()
	go func() {
		defer output.Close()
		for lines := bufio.NewScanner(output); lines.Scan(); {
			r.onLine(lines.Text())
		}
	}()
	cmd := exec.Command(r.app.Services[i].Command[0], r.app.Services[i].Command[1:]...)
	cmd.Dir, cmd.Stdout, cmd.SysProcAttr = r.dir, input, &syscall.SysProcAttr{Setpgid: true}
	if err = cmd.Start(); err == nil {
		r.running[service] = cmd
	}
	return err
}

func (r *rig) note(format string, args ...any) {
	r.locked(func() { r.calls = append(r.calls, strings.ReplaceAll(fmt.Sprintf(format, args...), r.dir+"/", "")) })
}

func (r *rig) Apply(ctx context.Context, app *manifest.App, rebuild []string) (err error) {
	var hold chan struct{}
	r.locked(func() { hold, err = r.hold, r.failing })
	if r.note("apply %s%v", app.Services[0].Name, rebuild); hold != nil {
		select {
		case <-hold:
		case <-ctx.Done():
		}
	}
	return err
}

func (r *rig) Restart(_ context.Context, service string, beforeExec func()) error {
	r.note("restart %s", service)
	r.kill(service)
	beforeExec()
	return r.launch(service)
}

func (r *rig) Sync(_ context.Context, service, from, to string, paths []string) error {
	r.note("sync %s %s %s %v", service, from, to, paths)
	return nil
}

func (r *rig) Exec(_ context.Context, service string, command []string) error {
	r.note("exec %s %v", service, command)
	return nil
}

func (r *rig) PIDs(_ context.Context, service string) (pids []int) {
	r.locked(func() {
		if cmd := r.running[service]; cmd != nil {
			pids = []int{cmd.Process.Pid}
		}
	})
	return pids
}

func (r *rig) eventually(what string, holds func() bool) {
	r.Helper()
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(2 * time.Millisecond) {
		r.mu.Lock()
		ok, calls := holds(), slices.Clone(r.calls)
		r.mu.Unlock()
		if ok {
			return
		}
		if time.Now().After(deadline) {
			r.Fatalf("%s did not come; calls: %q", what, calls)
		}
	}
}

// settle returns the calls that all changes so far have caused: it makes one
// more, to a service with a longer debounce, and waits for that.
func (r *rig) settle() (calls []string) {
	r.Helper()
	r.shell("echo >> fence/f")
	r.eventually("the fence", func() bool { return slices.Contains(r.calls, "restart fence") })
	r.locked(func() {
		calls, r.calls = slices.DeleteFunc(r.calls, func(call string) bool { return call == "restart fence" }), nil
	})
	return calls
}

// expect runs a script, which must cause just these calls. A slow machine may
// split it into several batches, so repeats and order do not count.
func (r *rig) expect(script string, want ...string) {
	r.Helper()
	r.shell(script)
	r.eventually(fmt.Sprintf("%s: %q", script, want), func() bool {
		return !slices.ContainsFunc(want, func(call string) bool { return !slices.Contains(r.calls, call) })
	})
	if got := slices.Compact(slices.Sorted(slices.Values(r.settle()))); len(got) != len(want) {
		r.Errorf("%s: got %q, want %q", script, got, want)
	}
}

func (r *rig) count(part string) (n int) {
	return strings.Count(strings.Join(r.said, "\n"), part)
}

func (r *rig) hear(part string) {
	r.Helper()
	r.eventually(part, func() bool { return r.count(part) > 0 })
}
