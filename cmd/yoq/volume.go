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
	"yoq/storage"
)

func newVolumeCommand() *cobra.Command {
	return group("volume", "Manage volumes",
		newVolumeCreateCommand(), newVolumeListCommand(), newVolumeInspectCommand(), newVolumeRmCommand(), newVolumePruneCommand())
}

func newVolumeCreateCommand() *cobra.Command {
	var driver string
	labels, options := map[string]string{}, map[string]string{}
	cmd := &cobra.Command{
		Use: "create [flags] [NAME]", Short: "Create a volume", Args: takes(0, 1),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			name := strings.Join(args, "")
			spec, err := storage.Parse(driver, options)
			switch {
			case err != nil:
			case spec.Driver == storage.Local && (driver == "" || name == ""):
				name, err = e.CreateVolume(ctx, name, labels)
			case name == "":
				err = fmt.Errorf("the %s driver needs a name for the volume; give one", spec.Driver)
			default:
				err = e.DefineVolume(ctx, name, spec, labels)
			}
			if err == nil {
				_, err = fmt.Println(name)
			}
			return err
		}),
	}
	cmd.Flags().Func("label", "Attach a `key=value` label", label(labels))
	cmd.Flags().StringVarP(&driver, "driver", "d", "", "The `driver`: local (the default), host, nfs or parallel")
	cmd.Flags().FuncP("opt", "o", "Set a driver's `key=value` option: path, and for nfs also server and options", func(s string) error {
		key, value, found := strings.Cut(s, "=")
		if !found {
			return fmt.Errorf("option %q has no value; write key=value", s)
		}
		options[key] = value
		return nil
	})
	return cmd
}

// volumeLocator says where a volume's files are, by its name.
func volumeLocator(ctx context.Context, e *engine.Engine) func(string) string {
	return func(name string) string {
		v, _ := e.Volume(ctx, name) // It goes only after its containers.
		return e.VolumeLocation(v)
	}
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
			volumes := view.Map(rows, func(v state.Volume) view.Volume { return view.NewVolume(v, e.VolumeLocation(v)) })
			if volumes, err = view.VolumeFilters().Apply(f.filters, volumes); err != nil {
				return err
			}
			if f.json {
				return view.JSON(os.Stdout, volumes)
			}
			return view.Format(os.Stdout, f.template(view.VolumeTable, "{{.Name}}"), &view.VolumeHeader, view.Map(volumes, view.Volume.Docker))
		}),
	}
	f.register(cmd, "dangling, driver, label, name")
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
				v := view.NewVolume(row, e.VolumeLocation(row))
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
