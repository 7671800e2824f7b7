package main

import (
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/internal/view"
)

func newVolumeCommand() *cobra.Command {
	return group("volume", "Manage volumes",
		newVolumeCreateCommand(), newVolumeListCommand(), newVolumeInspectCommand(), newVolumeRmCommand(), newVolumePruneCommand())
}

func newVolumeCreateCommand() *cobra.Command {
	labels := map[string]string{}
	cmd := &cobra.Command{
		Use: "create [flags] [NAME]", Short: "Create a volume", Args: takes(0, 1),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			name, err := e.CreateVolume(ctx, strings.Join(args, ""), labels)
			if err == nil {
				_, err = fmt.Println(name)
			}
			return err
		}),
	}
	cmd.Flags().Func("label", "Attach a `key=value` label", label(labels))
	return cmd
}

func newVolumeListCommand() *cobra.Command {
	var f listFlags
	cmd := &cobra.Command{
		Use: "ls", Aliases: []string{"list"}, Short: "List volumes", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			rows, err := e.Volumes(ctx)
			if err != nil {
				return err
			}
			volumes := view.Map(rows, func(v state.Volume) view.Volume { return view.NewVolume(v, e.VolumePath(v.Name)) })
			if volumes, err = view.VolumeFilters().Apply(f.filters, volumes); err != nil {
				return err
			}
			if f.json {
				return view.JSON(os.Stdout, volumes)
			}
			return view.Format(os.Stdout, f.template(view.VolumeTable, "{{.Name}}"), &view.VolumeHeader, view.Map(volumes, view.Volume.Docker))
		}),
	}
	f.register(cmd, "dangling, label, name")
	return cmd
}

func newVolumeInspectCommand() *cobra.Command {
	var in inspection
	cmd := &cobra.Command{
		Use: "inspect [flags] VOLUME...", Short: "Describe volumes",
		Args: takes(1, unlimited), ValidArgsFunction: complete(volumeNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, names []string) error {
			return in.run(names, func(name string) error {
				row, err := e.Volume(ctx, name)
				if err != nil {
					return err
				}
				v := view.NewVolume(row, e.VolumePath(name))
				return describe(&in, v, v.Docker())
			})
		}),
	}
	in.register(cmd, "f")
	return cmd
}

func newVolumeRmCommand() *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use: "rm [flags] VOLUME...", Aliases: []string{"remove"}, Short: "Remove volumes that no container has",
		Args: takes(1, unlimited), ValidArgsFunction: complete(volumeNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, names []string) error {
			return forEach(names, func(name string) (string, error) { return unlessAbsent(force, name, e.RemoveVolume(ctx, name)) })
		}),
	}
	cmd.Flags().BoolVarP(&force, "force", "f", false, "Pass over one that is not there")
	return cmd
}

func newVolumePruneCommand() *cobra.Command {
	var named bool
	cmd := pruneCommand("Remove the anonymous volumes that no container has", func(ctx context.Context, e *engine.Engine) error {
		return printNames(e.PruneVolumes(ctx, named))
	})
	cmd.Flags().BoolVarP(&named, "all", "a", false, "Remove the named ones too")
	return cmd
}
