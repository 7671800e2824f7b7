package engine

import (
	"cmp"
	"context"
	"fmt"

	"github.com/opencontainers/runtime-spec/specs-go"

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
func (e *Engine) Exec(ctx context.Context, ref string, req ExecRequest) (*Attachment, error) {
	go runtime.Prepare()
	var c state.Container
	var run *runtime.Container
	// Unlocked from here on: the container can stall our child, and must stay killable.
	if err := e.withRun(ctx, ref, func(row *state.Container, found *runtime.Container) error {
		c, run = *row, found
		if run.Paused() {
			return paused(c)
		}
		if box := c.Config.Box; box != nil && box.Backend != "" {
			return fmt.Errorf("that would run outside the wall of %s; use `yoq box -n %s`", box.Backend, c.Name)
		}
		return nil
	}); err != nil {
		return nil, err
	}
	config := c.Config
	config.Entrypoint, config.Command, config.Terminal = nil, req.Args, req.Terminal
	if config.ReadyTimeout > 0 {
		config.Env = container.MergeEnv(config.Env, []string{notifyVariable})
	}
	claim, err := claimIn(e.run.Container(c.ID))
	if err != nil {
		return nil, err
	}
	config.Env = container.MergeEnv(config.Env, claim.Env, req.Env)
	config.User, config.WorkDir = cmp.Or(req.User, config.User), cmp.Or(req.WorkDir, config.WorkDir)
	if err := config.Validate(); err != nil {
		return nil, err
	}
	secrets, err := e.secretEnv(ctx, config.Secrets)
	if err != nil {
		return nil, err
	}
	config.Env = container.MergeEnv(config.Env, secrets, req.Env) // after Validate, which quotes what it refuses
	session, err := execIn(ctx, run, config, req.Console)
	if err != nil && !run.Alive() {
		return nil, notRunning(c)
	} else if err != nil {
		return nil, err
	}
	return &Attachment{Session: session, ID: c.ID, Input: req.Console.Input}, nil
}

func execIn(ctx context.Context, run *runtime.Container, config container.Config, console Console) (*runtime.Session, error) {
	process, err := processIn(run, config, console)
	if err != nil {
		return nil, err
	}
	return run.Exec(ctx, process, console.Input)
}

func processIn(run *runtime.Container, config container.Config, console Console) (*specs.Process, error) {
	root, err := run.Open("root")
	if err != nil {
		return nil, err
	}
	defer root.Close()
	process := buildProcess(config, console)
	return process, setUser(process, root, config)
}
