package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"yoq/internal/app"
	"yoq/internal/console"
	"yoq/internal/engine"
)

type execFlags struct {
	engine.ExecRequest
	env                 envFlags
	interactive, detach bool
	replica             int
}

// register makes -i and -t the default if attended is set.
func (f *execFlags) register(flags *pflag.FlagSet, attended bool) {
	flags.SetInterspersed(false)
	alias(flags, map[string]string{"no-TTY": "no-tty"})
	f.env.register(flags)
	flags.BoolVarP(&f.interactive, "interactive", "i", attended, "Pass the input on")
	flags.BoolVarP(&f.Terminal, "tty", "t", attended, "Give the command a terminal")
	flags.BoolVarP(&f.detach, "detach", "d", false, "Run in the background")
	flags.StringVarP(&f.User, "user", "u", "", "Run as `user[:group]`, by name or number")
	flags.StringVarP(&f.WorkDir, "workdir", "w", "", "The working `directory`")
	flags.IntVar(&f.replica, "index", 0, "The `number` of a service's replica (default the first that runs)")
}

func (f *execFlags) run(ctx context.Context, e *engine.Engine, ref string, command []string) (err error) {
	f.Args = command
	if f.Args[0] == "--" && len(f.Args) > 1 {
		f.Args = f.Args[1:]
	}
	if f.Env, err = f.env.read(); err != nil {
		return err
	}
	if f.Console, err = console.Describe(f.interactive && !f.detach, f.Terminal); err != nil {
		return err
	}
	ctx, relay := console.Catch(ctx)
	a, err := e.Exec(ctx, ref, f.ExecRequest)
	if err != nil {
		return programFailed(err)
	}
	if f.detach {
		a.Close()
		return nil
	}
	return exitWith(relay.Run(ctx, a, console.Options{Input: f.interactive, Owner: true}))
}

func newExecCommand() *cobra.Command {
	var f execFlags
	cmd := &cobra.Command{
		Use:   "exec [flags] CONTAINER|SERVICE COMMAND...",
		Short: "Run a command in a running container",
		Args:  takes(2, unlimited), ValidArgsFunction: completeFirst(andWorkloads(containerNames(active))),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			m := app.New(e, console.Board{})
			name, service, err := m.FindUnlessContainer(ctx, args[0])
			switch {
			case err != nil:
				return err
			case service == "" && f.replica != 0:
				return fmt.Errorf("--index picks a replica of a service, and %s is none; drop it", args[0])
			case service == "":
				return f.run(ctx, e, args[0], args[1:])
			}
			c, err := m.Replica(ctx, name, service, f.replica)
			if err != nil {
				return err
			}
			return f.run(ctx, e, c.ID, args[1:])
		}),
	}
	f.register(cmd.Flags(), false)
	return cmd
}
