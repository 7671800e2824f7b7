package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"yoq/image"
	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/internal/view"
)

type inspectKind string

const (
	inspectAny       inspectKind = ""
	inspectContainer inspectKind = "container"
	inspectImage     inspectKind = "image"
)

// inspection gathers the descriptions of things that may differ in kind.
type inspection struct {
	outputFlags
	documents []json.RawMessage
}

// describe prints one thing, or keeps it for the list that Docker prints.
func describe[Own, Docker any](in *inspection, own Own, docker Docker) error {
	switch {
	case in.json:
		return view.JSON(os.Stdout, own)
	case in.format != "":
		return view.Format(os.Stdout, in.format, nil, []Docker{docker})
	}
	var document bytes.Buffer
	err := view.JSON(&document, docker)
	in.documents = append(in.documents, document.Bytes())
	return err
}

func (in *inspection) run(names []string, one func(name string) error) error {
	failed := forEach(names, func(name string) (string, error) { return "", one(name) })
	if len(in.documents) > 0 {
		if err := view.JSON(os.Stdout, in.documents); err != nil {
			return err
		}
	}
	return failed
}

func newInspectCommand(kind inspectKind) *cobra.Command {
	var in inspection
	cmd := &cobra.Command{
		Use: "inspect [flags] NAME...", Args: takes(1, unlimited),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, names []string) error {
			return in.run(names, func(name string) error { return inspect(ctx, e, &in, kind, name) })
		}),
	}
	in.register(cmd, "f")
	switch kind {
	case inspectContainer:
		cmd.Short, cmd.ValidArgsFunction = "Describe containers", complete(containerNames(every))
	case inspectImage:
		cmd.Short, cmd.ValidArgsFunction = "Describe images", complete(imageNames)
	default:
		cmd.Short, cmd.ValidArgsFunction = "Describe containers or images", complete(containerNames(every), imageNames)
		cmd.Flags().Func("type", "Look only for this `kind`: container or image", func(s string) error {
			if kind = inspectKind(s); kind != inspectContainer && kind != inspectImage {
				return errors.New("unknown kind; use container or image")
			}
			return nil
		})
	}
	return cmd
}

// inspect prefers a container's whole name or id, then an image, then the start of an id.
func inspect(ctx context.Context, e *engine.Engine, in *inspection, kind inspectKind, name string) error {
	c, err := e.Container(ctx, name)
	exact := err == nil && (c.Name == name || c.ID == name)
	if kind == inspectImage || kind == inspectAny && !exact {
		img, imageErr := e.Image(ctx, name)
		switch {
		case imageErr == nil:
			return describe(in, view.NewImageDetail(img), view.NewDockerImage(img))
		case kind == inspectImage, errors.Is(err, state.ErrNotFound) && !isNoImage(name, imageErr):
			return imageErr
		case errors.Is(err, state.ErrNotFound):
			return fmt.Errorf("container or image %q not found; `yoq ps -a` and `yoq images` list them", name)
		}
	}
	if err != nil {
		return err
	}
	return describe(in, view.NewContainerDetail(c), view.NewDockerContainer(c, e.ImageID(c), volumeLocator(ctx, e)))
}

// isNoImage tells a name that no image has, or could have, from a search that failed.
func isNoImage(name string, lookup error) bool {
	_, malformed := image.ParseReference(name)
	return malformed != nil || errors.Is(lookup, state.ErrNotFound)
}
