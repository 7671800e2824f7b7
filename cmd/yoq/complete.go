package main

import (
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/internal/view"
)

// nameSource lists names for the shell to complete. An error leaves it empty.
type nameSource func(context.Context, *engine.Engine) []string

func complete(sources ...nameSource) cobra.CompletionFunc {
	return func(cmd *cobra.Command, given []string, prefix string) ([]string, cobra.ShellCompDirective) {
		e, err := openEngine(cmd.Context())
		if err != nil {
			return nil, cobra.ShellCompDirectiveError
		}
		var names []string
		for _, source := range sources {
			names = append(names, source(cmd.Context(), e)...)
		}
		return slices.DeleteFunc(names, func(name string) bool {
			return name == "" || !strings.HasPrefix(name, prefix) || slices.Contains(given, name)
		}), cobra.ShellCompDirectiveNoFileComp
	}
}

// completeFirst is complete for the first argument alone.
func completeFirst(source nameSource) cobra.CompletionFunc {
	return func(cmd *cobra.Command, given []string, prefix string) ([]string, cobra.ShellCompDirective) {
		if len(given) > 0 || strings.HasPrefix(prefix, ".") || strings.HasPrefix(prefix, "/") {
			return nil, cobra.ShellCompDirectiveDefault
		}
		return complete(source)(cmd, given, prefix)
	}
}

func every(engine.Container) bool     { return true }
func active(c engine.Container) bool  { return c.Active() }
func stopped(c engine.Container) bool { return !c.Active() }

func containerNames(which func(engine.Container) bool) nameSource {
	return func(ctx context.Context, e *engine.Engine) []string {
		containers, _ := e.Containers(ctx)
		containers = slices.DeleteFunc(containers, func(c engine.Container) bool { return !which(c) })
		return view.Map(containers, func(c engine.Container) string { return c.Name })
	}
}

func imageNames(ctx context.Context, e *engine.Engine) []string {
	images, _ := e.Images(ctx)
	return view.Map(images, func(n engine.NamedImage) string {
		if n.Ref == nil {
			return ""
		}
		return n.Ref.Familiar()
	})
}

func volumeNames(ctx context.Context, e *engine.Engine) []string {
	volumes, _ := e.Volumes(ctx)
	return view.Map(volumes, func(v state.Volume) string { return v.Name })
}

// serviceNames includes containers' names, which stand for services of one.
func serviceNames(ctx context.Context, e *engine.Engine) (names []string) {
	containers, _ := e.Containers(ctx)
	for _, c := range containers {
		names = append(append(names, c.Name), c.Config.Aliases...)
	}
	return distinct(names)
}

func appNames(ctx context.Context, e *engine.Engine) []string {
	apps, _ := e.DB().Apps(ctx)
	return view.Map(apps, func(a state.App) string { return a.Name })
}

func workloadNames(ctx context.Context, e *engine.Engine) []string {
	members, _ := e.DB().Members(ctx, "", "")
	return distinct(view.Map(members, func(c state.Container) string { return c.Config.Role.Name }))
}

func andWorkloads(source nameSource) nameSource {
	return func(ctx context.Context, e *engine.Engine) []string {
		return append(source(ctx, e), workloadNames(ctx, e)...)
	}
}

func distinct(names []string) []string { return slices.Compact(slices.Sorted(slices.Values(names))) }
