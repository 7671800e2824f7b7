package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/image"
	"yoq/internal/atomicfile"
	"yoq/internal/console"
	"yoq/internal/engine"
)

// writeArchive writes to a file or, if output is empty or -, to stdout. An
// interruption leaves no partial file, and no container paused.
func writeArchive(ctx context.Context, output string, write func(context.Context, io.Writer) error) error {
	output = cmp.Or(output, "-")
	if output == "-" && term.IsTerminal(unix.Stdout) {
		return errors.New("refusing to write an archive to a terminal; use -o, or redirect the output")
	}
	ctx, stop := console.UntilInterrupted(ctx)
	defer stop()
	return atomicfile.Output(ctx, output, func(w io.Writer) error { return write(ctx, w) })
}

// openArchive opens a file or, if input is empty or -, stdin.
func openArchive(input string) (*os.File, error) {
	switch {
	case input != "" && input != "-":
		return os.Open(input)
	case term.IsTerminal(unix.Stdin):
		return nil, errors.New("the input is a terminal; name a file, or pipe an archive in")
	}
	return os.Stdin, nil
}

func parseArchiveFormat(s string) (image.ArchiveFormat, error) {
	switch s {
	case "docker-archive":
		return image.DockerArchive, nil
	case "oci-archive":
		return image.OCIArchive, nil
	}
	return image.DockerArchive, errors.New("unknown format; use docker-archive or oci-archive")
}

func newSaveCommand() *cobra.Command {
	var output string
	format := image.DockerArchive
	cmd := &cobra.Command{
		Use: "save [flags] IMAGE...", Short: "Write images to a tar archive",
		Args: takes(1, unlimited), ValidArgsFunction: complete(imageNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, names []string) error {
			return writeArchive(ctx, output, func(ctx context.Context, w io.Writer) error { return e.Save(ctx, w, names, format) })
		}),
	}
	cmd.Flags().StringVarP(&output, "output", "o", "", "Write to this `file`, not to stdout")
	cmd.Flags().Func("format", "The archive's `format`: docker-archive (the default) or oci-archive", one(&format, parseArchiveFormat))
	return cmd
}

func newLoadCommand() *cobra.Command {
	var input string
	var quiet bool
	cmd := &cobra.Command{
		Use: "load", Short: "Read images from a Docker or OCI archive", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			archive, err := openArchive(input)
			if err != nil {
				return err
			}
			defer archive.Close()
			progress := console.NewProgress(quiet || !term.IsTerminal(unix.Stderr))
			loaded, err := e.Load(ctx, archive, progress.Options(""))
			progress.Close()
			for _, named := range loaded {
				if named.Ref != nil {
					_, _ = fmt.Println("Loaded image:", named.Ref.Familiar())
				} else if img, err := e.Image(ctx, named.Digest.String()); err == nil {
					_, _ = fmt.Println("Loaded image ID:", img.ConfigDigest)
				}
			}
			return err
		}),
	}
	cmd.Flags().StringVarP(&input, "input", "i", "", "Read this `file`, not stdin")
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "Show no progress")
	return cmd
}
