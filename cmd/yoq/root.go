package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"yoq/internal/app"
	"yoq/internal/console"
	"yoq/internal/engine"
	"yoq/internal/manpage"
)

// rootFor returns as much of the tree as a command needs. All of it would take
// a twentieth of the time of a run.
func rootFor(args []string) *cobra.Command {
	if len(args) == 0 {
		return newRootCommand()
	}
	quick := map[string]func() *cobra.Command{"run": newRunCommand, "exec": newExecCommand, "box": newBoxCommand, "build": newBuildCommand}
	if newCommand, ok := quick[args[0]]; ok {
		root := newBareRoot()
		root.AddCommand(newCommand())
		return root
	}
	root := newRootCommand()
	root.TraverseChildren = args[0] == "compose" // Only it has flags before a subcommand.
	return root
}

func newBareRoot() *cobra.Command {
	root := group("yoq", "Run OCI images with no daemon and no root")
	root.SilenceErrors, root.SilenceUsage, root.Version = true, true, version
	root.SetVersionTemplate("yoq {{.Version}}\n")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		if strings.Contains(err.Error(), "; ") { // It gives its own remedy.
			return err
		}
		return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
	})
	return root
}

func newRootCommand() *cobra.Command {
	root := newBareRoot()
	section := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, command := range commands {
			command.GroupID = title
		}
		root.AddCommand(commands...)
	}
	section("Containers", append(containerCommands(), newPsCommand("ps"))...)
	section("Images", append(imageCommands(), newImagesCommand("images"), newRmiCommand("rmi"), newLoginCommand(), newLogoutCommand())...)
	section("Apps", newInitCommand(), newValidateCommand(), newUpCommand(new(sourceFlags)), newDownCommand(new(sourceFlags)),
		newStatusCommand(), newRunWorkerCommand(), newComposeCommand(),
		newAppsCommand(), newHistoryCommand(), newRollbackCommand(), newRolloutCommand(), newBootCommand())
	section("Sandboxes", newBoxCommand())
	section("GPUs", newGPUCommand(), newTrainCommand())
	section("Network", newServiceCommand(), newPolicyCommand(), newMetricsCommand(), newNetworkCommand(), newCertCommand())
	section("Server", newServeCommand(), newTokenCommand(), newAuditCommand(), newS3Command())
	section("Cluster", newInitServerCommand(), newJoinCommand(), newNodesCommand(), newNodeDrainCommand(), newClusterCommand(), newUpgradeCommand())
	section("Management",
		group("container", "Manage containers", append(containerCommands(),
			aliased(newPsCommand("ls"), "list", "ps"), newInspectCommand(inspectContainer), newContainerPruneCommand())...),
		group("image", "Manage images", append(imageCommands(),
			aliased(newImagesCommand("ls"), "list"), aliased(newRmiCommand("rm"), "remove"), newInspectCommand(inspectImage))...),
		newVolumeCommand(), newSecretCommand(), newConfigCommand(), group("builder", "Manage the build cache", newBuilderPruneCommand()),
		newBackupCommand(), newRestoreCommand(),
		newSystemCommand(), newInspectCommand(inspectAny), newInfoCommand(), newDoctorCommand(), newSetupCommand(), newVersionCommand())
	root.AddCommand(newManPagesCommand())
	return root
}

func containerCommands() []*cobra.Command {
	return []*cobra.Command{
		newRunCommand(), newCreateCommand(), newStartCommand(), newExecCommand(), newAttachCommand(), newLogsCommand(),
		newStopCommand(), newKillCommand(), newRestartCommand(), newRmCommand(), newWaitCommand(), newPauseCommand(),
		newUnpauseCommand(), newCpCommand(), newStatsCommand(), newTopCommand(), newPortCommand(), newCommitCommand(),
		newRenameCommand(),
	}
}

func imageCommands() []*cobra.Command {
	return []*cobra.Command{
		newBuildCommand(), newPullCommand(), newPushCommand(), newTagCommand(), newSaveCommand(), newLoadCommand(), newPruneCommand(),
	}
}

func aliased(command *cobra.Command, aliases ...string) *cobra.Command {
	command.Aliases = aliases
	return command
}

// newManPagesCommand is for packaging.
func newManPagesCommand() *cobra.Command {
	return &cobra.Command{
		Use: "man-pages DIRECTORY", Short: "Write a man page for each command", Hidden: true, Args: takes(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return manpage.WriteTree(args[0], cmd.Root()) },
	}
}

// group makes a command that only holds others.
func group(name, summary string, commands ...*cobra.Command) *cobra.Command {
	parent := &cobra.Command{
		Use: name, Short: summary, SuggestionsMinimumDistance: 2,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return fmt.Errorf("unknown command %q; did you mean %q?", args[0], near[0])
			}
			return fmt.Errorf("unknown command %q; `%s --help` lists them", args[0], cmd.CommandPath())
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	parent.Flags().SetInterspersed(false) // A mistyped command's flags are not ours to refuse.
	parent.AddCommand(commands...)
	return parent
}

// unlimited is the most arguments of a command that takes a list.
const unlimited = -1

// takes checks the number of arguments, and shows the usage if it is wrong.
func takes(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < least:
			return fmt.Errorf("too few arguments; write %s", cmd.UseLine())
		case len(args) > most && most != unlimited:
			return fmt.Errorf("unexpected argument %q; write %s", args[most], cmd.UseLine())
		}
		return nil
	}
}

// openEngine may execute the program afresh, so it precedes all output and input.
func openEngine(ctx context.Context) (*engine.Engine, error) {
	home, err := engine.Home()
	if err != nil {
		return nil, err
	}
	if err := engine.Enter(); err != nil {
		return nil, err
	}
	e, err := engine.Open(ctx, home)
	if err != nil {
		return nil, err
	}
	// Trouble with one container must not stop work on the others.
	if err := e.Recover(ctx); err != nil {
		printError(fmt.Errorf("warning: clean up after an earlier command: %w", err))
	}
	return e, nil
}

type action func(ctx context.Context, e *engine.Engine, args []string) error

func withEngine(do action) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		e, err := openEngine(cmd.Context())
		if err != nil {
			return err
		}
		return do(cmd.Context(), e, args)
	}
}

type appAction func(ctx context.Context, m *app.Manager, args []string) error

func withApps(do appAction) func(*cobra.Command, []string) error {
	return withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
		return do(ctx, app.New(e, console.Board{}), args)
	})
}
