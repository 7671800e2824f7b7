package engine

import (
	"context"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"

	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/state"
)

// UpdateBox changes what is stored of a box. When it returns, a new allow-list holds.
func (e *Engine) UpdateBox(ctx context.Context, id string, change func(*container.Box)) error {
	return e.locked(ctx, id, func(c *state.Container) error {
		box, allowed := c.Config.Box, c.Config.Box.Allow
		store := func() error { return e.db.UpdateBox(ctx, id, *box) }
		if change(box); slices.Equal(box.Allow, allowed) {
			return store()
		}
		return e.changeRules(ctx, store)
	})
}

// ContainerFile names a file that goes when the container is removed, and is out of its reach.
func (e *Engine) ContainerFile(id, name string) string {
	return filepath.Join(e.containerDir(id), name)
}

// RunFile names one that goes when it stops.
func (e *Engine) RunFile(id, name string) string { return filepath.Join(e.run.Container(id), name) }

// LayerSize measures what a container has written outside its mounts.
func (e *Engine) LayerSize(id string) int64 { return treeSize(e.upperDir(id)) }

// Export writes an archive of a container's image with its changes, and one more label.
func (e *Engine) Export(ctx context.Context, id, label, value string, w io.Writer) error {
	lease, err := e.store.Lease()
	if err != nil {
		return err
	}
	defer lease.Close()
	img, err := e.commit(ctx, lease, id, CommitOptions{Pause: true}, map[string]string{label: value})
	if err != nil {
		return err
	}
	return lease.Save(ctx, w, []image.Named{{Digest: img.Digest}}, image.OCIArchive)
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
	config.Entrypoint, config.Command, config.Terminal, config.Env = nil, req.Args, req.Terminal, container.MergeEnv(config.Env, req.Env)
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
		if name, shared := map[specs.LinuxNamespaceType]string{specs.UserNamespace: "user", specs.NetworkNamespace: "net"}[ns.Type]; shared {
			spec.Linux.Namespaces[i].Path = fmt.Sprint("/proc/1/ns/", name)
		}
	}
	return spec, addSeccomp(spec)
}
