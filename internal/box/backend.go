package box

import (
	"context"
	"fmt"
	"io"
	"os"

	"yoq/internal/console"
	"yoq/internal/container"
	"yoq/internal/engine"
)

// A backend runs a box's programs. The box's container, which is running, gives
// them their files and their network, and they end when it does.
type backend interface {
	// ready can be repeated.
	ready(context.Context, engine.Container) error
	// run passes our signals on, and returns the exit status.
	run(context.Context, engine.Container, command) (int, error)
	// release frees what would outlast the container.
	release(context.Context, engine.Container)
}

type command struct {
	args     []string
	terminal bool
	// output, unless nil, takes both streams, and the command gets no input.
	output io.Writer
}

func (c command) request() (req engine.ExecRequest, err error) {
	req.Args, req.Terminal = c.args, c.terminal
	if kind := os.Getenv("TERM"); c.terminal && kind != "" {
		req.Env = []string{"TERM=" + kind}
	}
	req.Console, err = console.Describe(c.output == nil, c.terminal)
	return req, err
}

func (b *Box) backend(box *container.Box) (backend, error) {
	if box.Backend == "" {
		return own{b.engine}, nil
	}
	found, err := findRuntime(b.engine, box.Backend)
	if err != nil {
		return nil, fmt.Errorf("the backend of box %s: %w; install it, or make the box with --backend %s", b.Name, err, container.OwnBackend)
	}
	return found, nil
}

func (b *Box) run(ctx context.Context, c engine.Container, cmd command) (int, error) {
	backend, err := b.backend(c.Config.Box)
	if err != nil {
		return 0, err
	}
	return backend.run(ctx, c, cmd)
}

// release does without a backend that has been uninstalled, so that its box can still be removed.
func (b *Box) release(ctx context.Context, c engine.Container) {
	backend, err := b.backend(c.Config.Box)
	if err != nil {
		return
	}
	running := c.Status == engine.Running
	if c.Status == engine.Paused && c.Config.Box.Backend != "" {
		// A runtime that is started in the box's cgroup would be frozen too.
		running = b.engine.Unpause(ctx, c.ID) == nil
	}
	if running {
		backend.release(ctx, c)
	}
}

// own runs them in the container itself.
type own struct{ engine *engine.Engine }

func (own) ready(context.Context, engine.Container) error { return nil }
func (own) release(context.Context, engine.Container)     {}

func (o own) run(ctx context.Context, c engine.Container, cmd command) (int, error) {
	req, err := cmd.request()
	if err != nil {
		return 0, err
	}
	ctx, relay := console.Catch(ctx)
	a, err := o.engine.Exec(ctx, c.ID, req)
	if err != nil {
		return 0, err
	}
	return relay.Run(ctx, a, console.Options{Input: cmd.output == nil, Owner: true, Output: cmd.output})
}
