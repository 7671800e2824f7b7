package engine

import (
	"cmp"
	"context"

	"yoq/internal/container"
	"yoq/internal/state"
	"yoq/runtime"
)

// ExecRequest asks for another program in a running container. What it leaves
// empty is as the container has it.
type ExecRequest struct {
	Args, Env     []string
	User, WorkDir string
	Terminal      bool
	Console       Console
}

// Exec starts another program in a running container.
func (e *Engine) Exec(ctx context.Context, ref string, req ExecRequest) (a *Attachment, err error) {
	go runtime.Prepare()
	err = e.withRun(ctx, ref, func(c *state.Container, run *runtime.Container) error {
		if run.Paused() {
			return paused(*c)
		}
		config := c.Config
		config.Entrypoint, config.Command, config.Terminal = nil, req.Args, req.Terminal
		config.Env = container.MergeEnv(config.Env, req.Env)
		config.User, config.WorkDir = cmp.Or(req.User, config.User), cmp.Or(req.WorkDir, config.WorkDir)
		if err := config.Validate(); err != nil {
			return err
		}
		root, err := run.Open("root")
		if err != nil {
			return err
		}
		defer root.Close()
		process := buildProcess(config, req.Console)
		if err := setUser(process, root, config); err != nil {
			return err
		}
		session, err := run.Exec(ctx, process, req.Console.Input)
		a = &Attachment{Session: session, ID: c.ID, Input: req.Console.Input}
		return err
	})
	return a, err
}
