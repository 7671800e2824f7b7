package engine

import (
	"context"
	"errors"
	"maps"
	"os"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/state"
)

// WithFiles calls use with a container's root as its programs see it, volumes
// included. Paths in it are the container's to choose: use package inroot.
func (e *Engine) WithFiles(ctx context.Context, ref string, use func(root *os.File) error) error {
	var live *os.File
	err := e.lockedRef(ctx, ref, func(c *state.Container) error {
		if run, err := e.runOf(*c); err == nil {
			live, err = run.Open("root")
			return err
		}
		return e.withStoppedFiles(ctx, *c, use)
	})
	if live == nil {
		return err
	}
	defer live.Close()
	return use(live)
}

// withStoppedFiles launches the container up to, but not including, its program.
func (e *Engine) withStoppedFiles(ctx context.Context, c state.Container, use func(root *os.File) error) error {
	img, err := e.imageOf(c)
	if err != nil {
		return err
	}
	l := e.newLaunch(c, img)
	l.config = filesOnly(c.Config)
	if err := runSteps(ctx, l.steps()); err != nil {
		return err
	}
	root, err := l.process.Filesystem()
	if err == nil {
		err = errors.Join(use(root), root.Close())
	}
	return errors.Join(err, undoSteps(l.steps()))
}

// filesOnly keeps the settings that decide how a container's files look, so
// that nothing that only a program needs can get in the way.
func filesOnly(c container.Config) container.Config {
	c.Network, c.Sysctls, c.Collective = container.NoNetwork, nil, false
	c.Devices, c.GPUs, c.Mesh = nil, nil, nil
	c.Limits, c.Ulimits = container.Limits{}, nil
	c.Secrets, c.Files, c.Configs, c.Peer = nil, nil, nil, container.NoPeer
	c.Role, c.Probe, c.ReadyTimeout = nil, nil, 0
	c.Terminal, c.Groups = false, nil
	if !c.KeepID {
		c.User = ""
	}
	return c
}

// CommitOptions adjust [Engine.Commit].
type CommitOptions struct {
	Name            string // may be empty
	Author, Message string
	// Pause freezes a running container meanwhile, where it has a cgroup.
	Pause bool
}

// Commit makes an image of a container's files and settings.
func (e *Engine) Commit(ctx context.Context, ref string, options CommitOptions) (img *image.Image, err error) {
	var name *image.Reference
	if options.Name != "" {
		if name, err = parseTag(options.Name); err != nil {
			return nil, err
		}
	}
	lease, err := e.store.Lease()
	if err != nil {
		return nil, err
	}
	defer lease.Close()
	if img, err = e.commit(ctx, lease, ref, options, nil); err != nil {
		return nil, err
	}
	return img, e.nameImage(ctx, name, img.Digest)
}

// commit gives the image labels beside the container's.
func (e *Engine) commit(ctx context.Context, lease *image.Lease, ref string, options CommitOptions, labels map[string]string) (img *image.Image, err error) {
	err = e.lockedRef(ctx, ref, func(c *state.Container) (err error) {
		if len(labels) > 0 && c.Config.Labels == nil {
			c.Config.Labels = map[string]string{}
		}
		maps.Copy(c.Config.Labels, labels)
		if run, notRunning := e.runOf(*c); notRunning == nil && options.Pause && !run.Paused() && run.Pause() == nil {
			defer func() { err = errors.Join(err, run.Resume()) }()
		}
		base, err := e.imageOf(*c)
		if err == nil && base == nil {
			base, err = lease.Commit(ctx, nil, c.Config.Rootfs, nil)
		}
		if err == nil {
			err = os.MkdirAll(e.upperDir(c.ID), 0o755) // It may never have run.
		}
		if err != nil {
			return err
		}
		img, err = lease.Commit(ctx, &base.Digest, e.upperDir(c.ID), func(file *v1.ConfigFile) { describeCommit(file, c.Config, options) })
		return err
	})
	return img, err
}

func describeCommit(file *v1.ConfigFile, from container.Config, options CommitOptions) {
	to := &file.Config
	to.Entrypoint, to.Cmd, to.Env, to.Labels = from.Entrypoint, from.Command, from.Env, from.Labels
	to.User, to.WorkingDir, to.StopSignal = from.User, from.WorkDir, from.StopSignal
	file.Author = options.Author
	entry := &file.History[len(file.History)-1]
	entry.Author, entry.Comment = options.Author, options.Message
}
