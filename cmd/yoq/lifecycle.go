package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/state"
)

// forEach acts on each argument in turn, and prints its line or its error. One
// failure does not stop the rest.
func forEach(args []string, act func(arg string) (line string, err error)) error {
	var failed error
	for _, arg := range args {
		if line, err := act(arg); err != nil {
			printError(err)
			failed = exitError{status: 1}
		} else if line != "" {
			_, _ = fmt.Println(line)
		}
	}
	return failed
}

// forAll is forEach for acts that mostly wait: they run at once, and report in order.
func forAll(args []string, act func(arg string) (line string, err error)) error {
	lines, errs := make([]string, len(args)), make([]error, len(args))
	var group errgroup.Group
	group.SetLimit(256)
	for i, arg := range args {
		group.Go(func() error {
			lines[i], errs[i] = act(arg)
			return nil
		})
	}
	_ = group.Wait()
	i := -1
	return forEach(args, func(string) (string, error) {
		i++
		return lines[i], errs[i]
	})
}

// containersCommand makes a command that acts on containers and prints their names.
func containersCommand(name, summary string, which func(engine.Container) bool, act func(context.Context, *engine.Engine, string) error) *cobra.Command {
	return &cobra.Command{
		Use: name + " [flags] CONTAINER...", Short: summary,
		Args: takes(1, unlimited), ValidArgsFunction: complete(containerNames(which)),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, refs []string) error {
			return forAll(refs, func(ref string) (string, error) { return ref, act(ctx, e, ref) })
		}),
	}
}

func timeoutFlag(flags *pflag.FlagSet, timeout **time.Duration) {
	alias(flags, map[string]string{"time": "timeout"})
	flags.FuncP("timeout", "t", "The `seconds` to wait before killing (default the container's, or 5)", func(s string) error {
		*timeout = new(time.Duration)
		return one(*timeout, parseSeconds)(s)
	})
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

// unlessAbsent lets a forced removal of what is not there succeed quietly, as rm(1) does.
func unlessAbsent(force bool, line string, err error) (string, error) {
	if force && errors.Is(err, state.ErrNotFound) {
		return "", nil
	}
	return line, err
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
