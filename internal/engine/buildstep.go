package engine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"yoq/build"
	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/thread"
	"yoq/internal/tracer"
)

// buildBackend runs a build's steps on the one launch path.
type buildBackend struct {
	*Engine
	lease  *image.Lease
	pull   bool
	tracer *tracer.Tracer
}

func (b buildBackend) Image(ctx context.Context, name, platform string, warn func(string)) (*image.Image, error) {
	req := Request{Config: container.Config{Image: name}, Transfer: image.Options{Platform: platform, Warn: warn}}
	if b.pull {
		req.Pull = PullAlways
	}
	return b.imageFor(ctx, b.lease, req)
}

func (b buildBackend) Run(ctx context.Context, command build.Command) (err error) {
	l := &launch{Engine: b.Engine, id: RandomHex(6), lower: command.Lower, upper: command.Upper, work: command.Work, buildStep: true}
	l.name = l.id
	if l.config, err = stepConfig(command, b.run.Container(l.id)); err != nil {
		return err
	}
	held, err := b.run.Locks().Take(containerLock(l.id))
	if err != nil {
		return err
	}
	defer held.Close()
	steps := slices.Insert(l.steps(), 1, step{"secrets", func(context.Context) error { return l.writeSecrets(command.Mounts) }, nil})
	if command.Traced != nil {
		finish := l.trace(b.tracer, steps, command.Traced)
		defer func() { err = errors.Join(err, finish()) }()
	}
	if err := runSteps(ctx, append(steps, step{"start", l.start, nil})); err != nil {
		return err
	}
	defer l.session.Close()
	defer context.AfterFunc(ctx, func() { _ = l.session.Signal(unix.SIGKILL) })()
	exit, err := l.session.Copy(command.Output, command.Output)
	if err != nil {
		l.process.Abort()
	}
	err = errors.Join(err, b.release(l.id))
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case err == nil && exit.OOMKilled:
		return errors.New("the command ran out of memory")
	case err == nil && exit.Code != 0:
		return fmt.Errorf("the command failed with status %d; its output is above", exit.Code)
	}
	return err
}

// trace has the step "fork" put a tracer's layer on top, if it can. finish reports what that has seen.
func (l *launch) trace(by *tracer.Tracer, steps []step, report func(build.Trace)) (finish func() error) {
	var mounted *tracer.Mounted
	steps[slices.IndexFunc(steps, func(s step) bool { return s.name == "fork" })].do = func(ctx context.Context) error {
		return thread.Spare(func() (err error) {
			dir := filepath.Join(l.run.Container(l.id), "tracer")
			if mounted, err = by.Mount(dir, l.lower); err != nil {
				report(build.Trace{Gap: err})
			} else {
				l.lower, l.traced = append(slices.Clip(l.lower), dir), true
			}
			return l.fork(ctx)
		})
	}
	return func() error {
		if mounted == nil {
			return nil
		}
		trace, err := mounted.Finish()
		if err == nil {
			report(build.Trace(trace))
		}
		return err
	}
}

func secretFile(runDir string, mount int) string {
	return filepath.Join(runDir, fmt.Sprint("secret.", mount))
}

// writeSecrets uses the run directory, which is in memory and goes with the step.
func (l *launch) writeSecrets(mounts []build.Mount) error {
	run := l.run.Container(l.id)
	errs := os.WriteFile(filepath.Join(run, stepMark), nil, 0o600)
	for i, m := range mounts {
		if file := secretFile(run, i); m.Secret != nil {
			errs = errors.Join(errs, os.WriteFile(file, m.Secret.Content, 0o600),
				os.Chown(file, m.Secret.UID, m.Secret.GID), os.Chmod(file, m.Secret.Mode))
		}
	}
	return errs
}

func stepConfig(command build.Command, runDir string) (_ container.Config, err error) {
	c := container.Defaults()
	c.Command, c.Env, c.User, c.WorkDir = command.Args, command.Env, command.User, command.Dir
	c.Hostname = "build"
	c.AutoRemove = true
	c.Capabilities = container.DockerCapabilities()
	c.Limits = container.Limits{Memory: container.Unlimited, Pids: container.Unlimited}
	for i, m := range command.Mounts {
		mount := container.Mount{Type: container.BindMount, Source: m.Source, Target: m.Target, ReadOnly: m.ReadOnly, Sensitive: true}
		switch {
		case m.Secret != nil:
			mount.Source = secretFile(runDir, i)
		case m.Source == "":
			mount.Type, mount.Options = container.TmpfsMount, []string{"exec"}
			if m.Size > 0 {
				mount.Options = append(mount.Options, fmt.Sprint("size=", m.Size))
			}
		}
		c.Mounts = append(c.Mounts, mount)
	}
	c.Network, err = container.ParseNetworkMode(command.Network)
	return c, err
}
