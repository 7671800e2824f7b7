package engine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/opencontainers/runtime-spec/specs-go"

	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/crash"
	"yoq/internal/inroot"
	"yoq/internal/state"
	"yoq/network"
	"yoq/runtime"
)

// Console describes whoever starts a program.
type Console struct {
	// Rows and Columns are the size that a new terminal starts with.
	Rows, Columns uint16
	// Input is set if they will feed it. Its input then ends when theirs does.
	Input bool

	first func(context.Context) error // see [Engine.StartAfter]
}

// launch is one start of a container, made with the container locked.
type launch struct {
	*Engine
	id, name string
	config   container.Config
	// The overlay's directories; the lower are bottom first.
	lower       []string
	upper, work string
	traced      bool // The top lower one is a tracer's.
	// buildStep is set for a container with no row or log, which ends with its launcher.
	buildStep bool
	console   Console

	passed   passthrough
	endpoint network.Endpoint
	bridge   func() (*os.File, error) // waits for the keeper
	plugged  func() error             // waits for the link
	spec     *specs.Spec
	process  *runtime.Launch
	session  *runtime.Session

	filesHeld *os.File // a share in the lock on secrets and files
}

// A step's undo runs even if the step itself failed, and after Ctrl-C.
type step struct {
	name string
	do   func(context.Context) error
	undo func() error
}

func runSteps(ctx context.Context, steps []step) error {
	for i, s := range steps {
		err := ctx.Err()
		if err == nil {
			err = s.do(ctx)
		}
		if err != nil {
			return errors.Join(err, undoSteps(steps[:i+1]))
		}
		crash.Point("run." + s.name)
	}
	return nil
}

func undoSteps(steps []step) error {
	var errs error
	for _, s := range slices.Backward(steps) {
		if s.undo != nil {
			errs = errors.Join(errs, s.undo())
		}
	}
	return errs
}

// steps stops short of the program. The keeper, the link and the mounts are
// each waited for as late as can be, so they overlap.
func (l *launch) steps() []step {
	return []step{
		{"directories", l.makeDirectories, func() error { return l.release(l.id) }},
		{"devices", l.claimDevices, nil},
		{"address", l.reserveAddress, l.awaitKeeper},
		{"fork", l.fork, l.abort},
		{"confine", l.confine, nil},
		{"network", l.awaitNetwork, nil},
	}
}

// newLaunch takes a nil image if a directory stands for it.
func (e *Engine) newLaunch(c state.Container, img *image.Image) *launch {
	l := &launch{Engine: e, id: c.ID, name: c.Name, config: c.Config, upper: e.upperDir(c.ID), work: e.workDir(c.ID)}
	l.lower = []string{c.Config.Rootfs}
	if img != nil {
		l.lower = img.LayerDirs
	}
	return l
}

func (e *Engine) launch(ctx context.Context, c *state.Container, img *image.Image, console Console) (*Attachment, error) {
	l := e.newLaunch(*c, img)
	l.console = console
	defer l.releaseFiles()
	if c.Config.Role != nil {
		defer e.Announce()
	}
	if err := runSteps(ctx, append(l.steps(), step{"start", l.start, nil})); err != nil {
		return nil, err
	}
	return e.attachment(*c, l.session), nil
}

// Our own entries in a run directory.
const (
	homeLink    = "home"    // names the state directory that the run belongs to
	bridgedMark = "bridged" // says that the keeper may be serving it
	stepMark    = "step"    // says that it is a build step
)

func (l *launch) makeDirectories(context.Context) error {
	run := l.run.Container(l.id)
	if err := os.Mkdir(run, 0o700); err != nil {
		return err
	}
	if err := os.Symlink(l.home, filepath.Join(run, homeLink)); err != nil {
		return err
	}
	// A volatile mount marks its work directory against being used again.
	if err := inroot.RemoveAll(l.work); err != nil {
		return err
	}
	if role := l.config.Role; role != nil && role.Kind == container.Cron { // Its runs share only their log.
		if err := inroot.RemoveAll(l.upper); err != nil {
			return err
		}
	}
	if err := l.summonMonitor(); err != nil {
		return err
	}
	for _, dir := range []string{l.upper, l.work} {
		if err := os.MkdirAll(dir, 0o755); err != nil {
			return err
		}
	}
	return l.makeSkeleton()
}

// inBackground starts work, and returns a function that waits for its result.
func inBackground[T any](work func() (T, error)) func() (T, error) {
	wait := sync.OnceValues(work)
	go func() { _, _ = wait() }()
	return wait
}

func (l *launch) fork(ctx context.Context) (err error) {
	if l.spec, err = l.buildSpec(); err != nil {
		return err
	}
	options := runtime.Options{
		Supervision: l.supervision(l.id, l.config), CacheDir: l.cacheDir(),
		Init: l.config.Init, Idle: l.config.Box != nil,
	}
	if l.buildStep {
		options.Log, options.Tied = runtime.Log{}, true
	}
	l.spec.Linux.Resources = new(specs.LinuxResources)
	*l.spec.Linux.Resources, options.Defaults = l.config.Limits.Resources()
	l.spec.Linux.Resources.Devices = l.passed.denied
	switch {
	case l.config.Interactive && l.console.Input:
		options.Stdin = runtime.StdinOnce
	case l.config.Interactive:
		options.Stdin = runtime.StdinOpen
	}
	if l.process, err = runtime.Fork(ctx, l.run.Container(l.id), l.spec, options); err != nil {
		return err
	}
	l.plugged = sync.OnceValue(l.plug)
	go func() { _ = l.plugged() }()
	return nil
}

func (l *launch) abort() error {
	if l.process != nil {
		_ = l.plugged()
		l.process.Abort()
	}
	return nil
}

// confine completes the spec from what the image's files say, and applies it.
func (l *launch) confine(ctx context.Context) error {
	// Neither needs the root, which the kernel is still mounting.
	if err := errors.Join(l.writeNetworkFiles(), addSeccomp(l.spec)); err != nil {
		return err
	}
	root, err := l.process.Root()
	if err != nil {
		return err
	}
	defer root.Close()
	if err := setUser(l.spec.Process, root, l.config); err != nil {
		return err
	}
	if err := l.addMounts(ctx, root); err != nil {
		return err
	}
	if err := l.addPassed(root); err != nil {
		return err
	}
	if err := l.handOut(ctx); err != nil {
		return err
	}
	if l.config.ReadyTimeout > 0 {
		l.spec.Mounts = append(l.spec.Mounts, bind(l.notifyDir(l.id), notifyTarget, true))
		l.spec.Process.Env = container.MergeEnv(l.spec.Process.Env, []string{notifyVariable})
	}
	if len(l.config.Sysctls) > 0 { // They may be the link's.
		if err := l.plugged(); err != nil {
			return err
		}
	}
	return l.process.Confine()
}

func (l *launch) start(ctx context.Context) (err error) {
	if err := l.awaitNotifySocket(ctx); err != nil {
		return err
	}
	if l.console.first != nil {
		if err := l.console.first(ctx); err != nil {
			return err
		}
	}
	if l.session, err = l.process.Start(); err != nil || !l.config.Terminal {
		return err
	}
	if err := l.keeper.KeepTerminal(l.id, l.session.Terminal()); err != nil {
		return fmt.Errorf("hand the terminal to the keeper: %w", err)
	}
	return nil
}
