package main

import (
	"context"
	"errors"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/inroot"
	"yoq/internal/inroot/tartree"
)

// splitPath takes "CONTAINER:PATH" apart. A host path with a colon starts with / or ./.
func splitPath(arg string) (ref, path string) {
	if ref, path, ok := strings.Cut(arg, ":"); ok && !container.IsPath(arg) {
		return ref, path
	}
	return "", arg
}

func newCpCommand() *cobra.Command {
	var options tartree.CopyOptions
	cmd := &cobra.Command{
		Use:   "cp [flags] CONTAINER:SOURCE TARGET | SOURCE CONTAINER:TARGET",
		Short: "Copy files out of or into a container; - is a tar stream",
		Args:  takes(2, 2),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			from, source := splitPath(args[0])
			to, target := splitPath(args[1])
			if (from == "") == (to == "") || source == "" || target == "" {
				return errors.New("one side must be CONTAINER:PATH and the other a host path; write ./ before a host path with a colon")
			}
			return e.WithFiles(ctx, from+to, func(root *os.File) error {
				switch {
				case from != "" && target == "-":
					return tartree.Pack(ctx, os.Stdout, root, source, tartree.PackOptions{Follow: options.Follow})
				case to != "" && source == "-":
					return tartree.Extract(ctx, os.Stdin, root, target, tartree.ExtractOptions{KeepOwners: options.KeepOwners})
				case from != "":
					return onHost(target, func(host tartree.Path) error {
						return tartree.Copy(ctx, host, tartree.Path{Root: root, Untrusted: source}, options)
					})
				}
				return onHost(source, func(host tartree.Path) error {
					return tartree.Copy(ctx, tartree.Path{Root: root, Untrusted: target}, host, options)
				})
			})
		}),
	}
	cmd.Flags().BoolVarP(&options.KeepOwners, "archive", "a", false, "Keep owners and set-id bits")
	cmd.Flags().BoolVarP(&options.Follow, "follow-link", "L", false, "If the source is a symlink, copy what it points to")
	return cmd
}

func onHost(path string, use func(tartree.Path) error) error {
	if !strings.HasPrefix(path, "/") {
		cwd, err := os.Getwd()
		if err != nil {
			return err
		}
		path = cwd + "/" + path // Not cleaned: a final "/" or "/." has a meaning.
	}
	root, err := inroot.OpenRoot("/")
	if err != nil {
		return err
	}
	defer root.Close()
	return use(tartree.Path{Root: root, Untrusted: path})
}
