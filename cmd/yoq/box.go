package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/internal/box"
	"yoq/internal/engine"
	"yoq/internal/view"
)

type boxFlags struct {
	box.Request
	name string
	json bool
}

func (f *boxFlags) registerSettings(flags *pflag.FlagSet) {
	flags.Func("allow", "Reach only these `targets`, between commas: domains, ranges, containers or host.yoq.internal", all(&f.Allow, box.ParseAllow))
	flags.Func("backend", "Make the box with this OCI `runtime`, such as runsc (default yoq)", one(&f.Backend, box.ParseBackend))
	flags.Func("cpus", "Make the box with this `number` of processors; 0 is no limit", one(&f.CPUs, box.ParseCPUs))
	flags.Func("memory", "Make the box with this `size` of memory; 0 is no limit", one(&f.Memory, box.ParseMemory))
	flags.FuncP("publish", "p", "Make the box with these `[host:]ports` on 127.0.0.1, between commas", all(&f.Ports, box.ParsePorts))
}

func (f *boxFlags) registerEntry(flags *pflag.FlagSet) {
	f.registerSettings(flags)
	flags.Func("image", "Make the box from this `image` (default the Yolofile's, $YOQ_BOX_IMAGE or fedora:44)", one(&f.Image, box.ParseImage))
	flags.StringVar(&f.Provisioner, "provisioner", "", "Provision with a bash `script`, or for go, rust, ruby, android, node or python")
	flags.Func("ai-agent", "Also install this `agent`: opencode, copilot or none", one(&f.Agent, box.ParseAgent))
}

func (f *boxFlags) withBox(do func(context.Context, *box.Box, []string) error) func(*cobra.Command, []string) error {
	return withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
		b, err := box.Here(e, f.name)
		if err != nil {
			return err
		}
		return do(ctx, b, args)
	})
}

// A boxAction has the order of a method of [box.Box], so that one can stand for it.
type boxAction func(*box.Box, context.Context, engine.Container) error

// onExisting makes a command for a box that exists. None of them reads the Yolofile.
func (f *boxFlags) onExisting(use, summary string, do boxAction) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: summary, Args: takes(0, 0),
		RunE: f.withBox(func(ctx context.Context, b *box.Box, _ []string) error {
			c, err := b.Container(ctx)
			if err != nil {
				return err
			}
			return do(b, ctx, c)
		}),
	}
}

func newBoxCommand() *cobra.Command {
	f := new(boxFlags)
	cmd := &cobra.Command{
		Use: "box [flags] [-- COMMAND...]", Short: "Open a shell, or run a command, in this directory's sandbox",
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 && cmd.ArgsLenAtDash() != 0 {
				return fmt.Errorf("unknown command %q; to run a program in the box, write yoq box -- %[1]s", args[0])
			}
			return nil
		},
		RunE: f.withBox(func(ctx context.Context, b *box.Box, args []string) error {
			if f.Skip && (f.Provisioner != "" || f.Agent != "") {
				return errors.New("--no-provision excludes --provisioner and --ai-agent; drop one")
			}
			c, err := b.Ready(ctx, f.Request)
			if err != nil {
				return err
			}
			return exitWith(b.Run(ctx, c, args, term.IsTerminal(unix.Stdin) && term.IsTerminal(unix.Stdout)))
		}),
	}
	cmd.Flags().SetInterspersed(false)
	f.registerEntry(cmd.Flags())
	cmd.Flags().BoolVar(&f.Skip, "no-provision", false, "Run no provisioning script")
	cmd.AddCommand(f.provisionCommand(), f.statusCommand(), f.exportCommand(), f.importCommand(),
		f.onExisting("id", "Print the id of the box's container", printBoxID),
		f.onExisting("logs", "Print the output of the box's last provisioning", printBoxLog),
		f.onExisting("stop", "Stop the box, and keep its files", (*box.Box).Stop),
		f.onExisting("rm", "Remove the box, but not the project's files", (*box.Box).Remove))
	for _, forOne := range append(cmd.Commands(), cmd) {
		forOne.Flags().StringVarP(&f.name, "name", "n", "", "The box's `name`, if not this directory's")
	}
	cmd.AddCommand(
		boxListing("ls", "List the boxes", view.Boxes, func(_ *engine.Engine, c engine.Container) view.Box { return view.BoxOf(c) }),
		boxListing("du", "Show what each box has written outside its project", view.BoxSizes, view.BoxSizeOf),
		newBoxPruneCommand())
	return cmd
}

func (f *boxFlags) provisionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "provision", Short: "Provision the box, even if that has been done", Args: takes(0, 0),
		RunE: f.withBox(func(ctx context.Context, b *box.Box, _ []string) error {
			f.Again = true
			_, err := b.Ready(ctx, f.Request)
			return err
		}),
	}
	f.registerEntry(cmd.Flags())
	return cmd
}

func (f *boxFlags) statusCommand() *cobra.Command {
	show := func(b *box.Box, _ context.Context, c engine.Container) error {
		blocked, err := b.Blocked(c)
		return errors.Join(view.BoxStatus(os.Stdout, f.json, view.BoxOf(c), blocked), err)
	}
	cmd := f.onExisting("status", "Describe the box, and what it was kept from reaching", show)
	jsonFlag(cmd, &f.json)
	return cmd
}

func printBoxID(_ *box.Box, _ context.Context, c engine.Container) error {
	_, err := fmt.Println(c.ID)
	return err
}

func printBoxLog(b *box.Box, _ context.Context, c engine.Container) error {
	log, err := os.ReadFile(b.Log(c))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err == nil {
		_, err = os.Stdout.Write(log)
	}
	return err
}

func (f *boxFlags) exportCommand() *cobra.Command {
	var output string
	cmd := &cobra.Command{
		Use: "export", Short: "Write the box to an archive, for `yoq box import`", Args: takes(0, 0),
		RunE: f.withBox(func(ctx context.Context, b *box.Box, _ []string) error { return writeArchive(ctx, output, b.Export) }),
	}
	cmd.Flags().StringVarP(&output, "output", "o", "", "Write to a `file`, not to stdout")
	return cmd
}

func (f *boxFlags) importCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "import [flags] FILE|-", Short: "Make this directory's box from an archive", Args: takes(1, 1),
		RunE: f.withBox(func(ctx context.Context, b *box.Box, args []string) error {
			archive, err := openArchive(args[0])
			if err != nil {
				return err
			}
			defer archive.Close()
			if _, err := b.Import(ctx, archive, f.Settings); err != nil {
				return err
			}
			_, err = fmt.Println(b.Name)
			return err
		}),
	}
	f.registerSettings(cmd.Flags())
	return cmd
}

func boxListing[T any](use, summary string, listing view.Listing[T], row func(*engine.Engine, engine.Container) T) *cobra.Command {
	var json bool
	cmd := &cobra.Command{
		Use: use, Short: summary, Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			boxes, err := box.All(ctx, e)
			if err != nil {
				return err
			}
			return listing.Print(os.Stdout, json, view.Map(boxes, func(c engine.Container) T { return row(e, c) }))
		}),
	}
	jsonFlag(cmd, &json)
	return cmd
}

func newBoxPruneCommand() *cobra.Command {
	var stopped bool
	cmd := &cobra.Command{
		Use: "prune", Short: "Remove the boxes whose directories are gone", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			return printNames(box.Prune(ctx, e, stopped))
		}),
	}
	cmd.Flags().BoolVarP(&stopped, "all", "a", false, "Remove every stopped box too")
	return cmd
}
