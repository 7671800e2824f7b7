package engine

import (
	"context"
	"os/exec"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"

	"yoq/internal/container"
	"yoq/internal/state"
)

// UpdateBox changes what is stored of a box. When it returns, a new allow-list holds.
func (e *Engine) UpdateBox(ctx context.Context, id string, change func(*container.Box)) error {
	return e.locked(ctx, id, func(c *state.Container) error {
		box, allowed := c.Config.Box, c.Config.Box.Allow
		store := func() error { return e.db.UpdateBox(ctx, id, *box) }
		change(box)
		if slices.Equal(box.Allow, allowed) {
			return store()
		}
		return e.changeRules(ctx, store)
	})
}

// StartBeside is [runtime.Container.StartBeside].
func (c Container) StartBeside(ctx context.Context, cmd *exec.Cmd, root string, limited bool) error {
	if c.run == nil {
		return notRunning(c.Container)
	}
	return c.run.StartBeside(ctx, cmd, root, limited)
}

// GuestProcess describes a program of a running box to another runtime.
func (c Container) GuestProcess(req ExecRequest) (*specs.Process, error) {
	if c.run == nil {
		return nil, notRunning(c.Container)
	}
	config := c.Config
	config.Entrypoint, config.Command, config.Terminal = nil, req.Args, req.Terminal
	config.Env = container.MergeEnv(config.Env, req.Env)
	return processIn(c.run, config, req.Console)
}

// GuestSpec describes a container for another runtime to make when it is started
// beside c. That shares c's files, users and network, and is confined as c is.
func (e *Engine) GuestSpec(c Container, root string, args []string) (*specs.Spec, error) {
	l := e.newLaunch(c.Container, nil)
	spec, err := l.buildSpec()
	if err == nil {
		spec.Process, err = c.GuestProcess(ExecRequest{Args: args})
	}
	if err != nil {
		return nil, err
	}
	spec.Version = "1.0.2" // It uses nothing later, and runtimes refuse versions that they do not know.
	spec.Root.Path, spec.Linux.CgroupsPath, spec.Linux.Sysctl = root, "", nil
	spec.Mounts = slices.DeleteFunc(spec.Mounts, func(m specs.Mount) bool { return m.Type == "overlay" || m.Type == "cgroup" })
	for i, m := range spec.Mounts {
		spec.Mounts[i].Source = m.Type
	}
	for i, ns := range spec.Linux.Namespaces {
		switch ns.Type {
		case specs.UserNamespace:
			spec.Linux.Namespaces[i].Path = "/proc/1/ns/user"
		case specs.NetworkNamespace:
			spec.Linux.Namespaces[i].Path = "/proc/1/ns/net"
		}
	}
	return spec, addSeccomp(spec)
}
