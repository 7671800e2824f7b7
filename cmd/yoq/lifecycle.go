package main

import (
	"context"
	"strconv"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"yoq/internal/container"
	"yoq/internal/engine"
)

type containerAction func(ctx context.Context, e *engine.Engine, ref string) error

// containersCommand makes a command that acts on containers and prints their names.
func containersCommand(name, summary string, which func(engine.Container) bool, act containerAction) *cobra.Command {
	return &cobra.Command{
		Use: name + " [flags] CONTAINER...", Short: summary,
		Args: takes(1, unlimited), ValidArgsFunction: complete(containerNames(which)),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, refs []string) error {
			return forAll(refs, func(ref string) (string, error) { return ref, act(ctx, e, ref) })
		}),
	}
}

func newStopCommand() *cobra.Command {
	var timeout *time.Duration
	cmd := containersCommand("stop", "Ask containers to end, then kill them", active,
		func(ctx context.Context, e *engine.Engine, ref string) error { return e.Stop(ctx, ref, timeout) })
	timeoutFlag(cmd.Flags(), &timeout)
	return cmd
}

func newRestartCommand() *cobra.Command {
	var timeout *time.Duration
	cmd := containersCommand("restart", "Stop containers and start them in the background", every,
		func(ctx context.Context, e *engine.Engine, ref string) error { return e.Restart(ctx, ref, timeout) })
	timeoutFlag(cmd.Flags(), &timeout)
	return cmd
}

func newKillCommand() *cobra.Command {
	signal := unix.SIGKILL
	cmd := containersCommand("kill", "Send containers a signal", active,
		func(ctx context.Context, e *engine.Engine, ref string) error { return e.Kill(ctx, ref, signal) })
	cmd.Flags().FuncP("signal", "s", "The `signal` to send (default KILL)", one(&signal, container.ParseSignal))
	return cmd
}

func newPauseCommand() *cobra.Command {
	return containersCommand("pause", "Freeze containers", active,
		func(ctx context.Context, e *engine.Engine, ref string) error { return e.Pause(ctx, ref) })
}

func newUnpauseCommand() *cobra.Command {
	return containersCommand("unpause", "Thaw containers", func(c engine.Container) bool { return c.Status == engine.Paused },
		func(ctx context.Context, e *engine.Engine, ref string) error { return e.Unpause(ctx, ref) })
}

func newRmCommand() *cobra.Command {
	var options engine.RemoveOptions
	cmd := &cobra.Command{
		Use: "rm [flags] CONTAINER...", Short: "Remove containers",
		Args: takes(1, unlimited), ValidArgsFunction: complete(containerNames(every)),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, refs []string) error {
			return forAll(refs, func(ref string) (string, error) {
				return unlessAbsent(options.Force, ref, e.Remove(ctx, ref, options))
			})
		}),
	}
	cmd.Flags().BoolVarP(&options.Force, "force", "f", false, "Kill one that is running, and pass over one that is not there")
	cmd.Flags().BoolVarP(&options.Volumes, "volumes", "v", false, "Remove their anonymous volumes too")
	return cmd
}

func newRenameCommand() *cobra.Command {
	return &cobra.Command{
		Use: "rename CONTAINER NAME", Short: "Change a container's name",
		Args: takes(2, 2), ValidArgsFunction: completeFirst(containerNames(every)),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			return e.Rename(ctx, args[0], args[1])
		}),
	}
}

func newWaitCommand() *cobra.Command {
	return &cobra.Command{
		Use: "wait CONTAINER...", Short: "Wait for containers to end, and print their exit statuses",
		Args: takes(1, unlimited), ValidArgsFunction: complete(containerNames(active)),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, refs []string) error {
			return forAll(refs, func(ref string) (string, error) {
				exit, err := e.Wait(ctx, ref)
				return strconv.Itoa(exit.Code), err
			})
		}),
	}
}
