package main

import (
	"context"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"yoq/internal/engine"
	"yoq/internal/view"
)

// outputFlags choose between yoq's JSON and a template.
type outputFlags struct {
	json   bool
	format string
}

func (f *outputFlags) register(cmd *cobra.Command, shorthand string) {
	jsonFlag(cmd, &f.json)
	cmd.Flags().StringVarP(&f.format, "format", shorthand, "", "Print through a Go `template`, as Docker does")
	cmd.MarkFlagsMutuallyExclusive("json", "format")
}

func (f *outputFlags) template(table string) string {
	if f.format == "" || f.format == "table" {
		return table
	}
	return f.format
}

// listFlags are those of every listing that can be filtered.
type listFlags struct {
	outputFlags
	quiet   bool
	filters []string
}

func (f *listFlags) register(cmd *cobra.Command, keys string) {
	f.outputFlags.register(cmd, "")
	cmd.Flags().BoolVarP(&f.quiet, "quiet", "q", false, "Print only what names each")
	cmd.Flags().StringArrayVarP(&f.filters, "filter", "f", nil, "Keep those that match `key=value`: "+keys)
	cmd.MarkFlagsMutuallyExclusive("json", "quiet")
}

func (f *listFlags) template(table, quiet string) string {
	if f.quiet {
		return quiet
	}
	return f.outputFlags.template(table)
}

func newPsCommand(name string) *cobra.Command {
	var f listFlags
	var showAll, latest, whole bool
	var last uint
	cmd := &cobra.Command{
		Use: name, Short: "List containers", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			containers, err := e.Containers(ctx)
			if err != nil {
				return err
			}
			byStatus := slices.ContainsFunc(f.filters, func(s string) bool { return strings.HasPrefix(s, "status=") })
			if latest {
				last = 1
			}
			if !showAll && last == 0 && !byStatus {
				containers = slices.DeleteFunc(containers, stopped)
			}
			containers, err = view.ContainerFilters(func(name string) string {
				if named, err := e.Image(ctx, name); err == nil {
					return named.Digest.String()
				}
				return ""
			}).Apply(f.filters, containers)
			if err != nil {
				return err
			}
			if last > 0 {
				containers = containers[:min(uint(len(containers)), last)]
			}
			if f.json {
				return view.JSON(os.Stdout, view.Map(containers, view.NewContainer))
			}
			rows := view.Map(containers, func(c engine.Container) view.ContainerRow { return view.NewContainerRow(c, whole) })
			return view.Format(os.Stdout, f.template(view.ContainerTable, "{{.ID}}"), &view.ContainerHeader, rows)
		}),
	}
	f.register(cmd, "ancestor, exited, id, label, name, network, status, volume")
	cmd.Flags().BoolVarP(&showAll, "all", "a", false, "Include those that are not running")
	cmd.Flags().BoolVarP(&latest, "latest", "l", false, "Show only the newest, running or not")
	cmd.Flags().UintVarP(&last, "last", "n", 0, "Show only this `number` of the newest, running or not")
	cmd.Flags().BoolVar(&whole, "no-trunc", false, "Show whole commands")
	return cmd
}

func newImagesCommand(name string) *cobra.Command {
	var f listFlags
	var whole, digests bool
	cmd := &cobra.Command{
		Use: name + " [flags] [REPOSITORY[:TAG]]", Short: "List images",
		Args: takes(0, 1), ValidArgsFunction: completeFirst(imageNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			images, err := e.Images(ctx)
			if err != nil {
				return err
			}
			for _, pattern := range args {
				f.filters = append(f.filters, "reference="+pattern)
			}
			if images, err = view.ImageFilters().Apply(f.filters, images); err != nil {
				return err
			}
			if f.json {
				return view.JSON(os.Stdout, view.Map(images, view.NewImage))
			}
			rows := view.Map(images, func(n engine.NamedImage) view.ImageRow { return view.NewImageRow(n, whole) })
			table := view.ImageTable
			if digests {
				table = view.ImageTableWithDigests
			}
			return view.Format(os.Stdout, f.template(table, "{{.ID}}"), &view.ImageHeader, rows)
		}),
	}
	f.register(cmd, "dangling, label, reference")
	cmd.Flags().BoolP("all", "a", false, "List every image; none is ever hidden")
	cmd.Flags().BoolVar(&digests, "digests", false, "Show the manifests' digests")
	cmd.Flags().BoolVar(&whole, "no-trunc", false, "Show whole ids")
	return cmd
}
