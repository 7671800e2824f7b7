package engine

import (
	"context"
	"errors"
	"os"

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
