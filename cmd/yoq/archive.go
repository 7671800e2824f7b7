package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/image"
	"yoq/internal/atomicfile"
	"yoq/internal/console"
	"yoq/internal/engine"
)

func newSaveCommand() *cobra.Command {
	var output string
	format := image.DockerArchive
	cmd := &cobra.Command{
		Use: "save [flags] IMAGE...", Short: "Write images to a tar archive",
		Args: takes(1, unlimited), ValidArgsFunction: complete(imageNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, names []string) error {
			if output == "" && term.IsTerminal(unix.Stdout) {
				return errors.New("refusing to write an archive to a terminal; use -o, or redirect the output")
			} else if output == "" {
				return e.Save(ctx, os.Stdout, names, format)
			}
			ctx, stop := signal.NotifyContext(ctx, unix.SIGINT, unix.SIGTERM) // so that the partial file goes
			defer stop()
			return atomicfile.Replace(output, func(w io.Writer) error { return e.Save(ctx, w, names, format) })
		}),
	}
	cmd.Flags().StringVarP(&output, "output", "o", "", "Write to this `file`, not to stdout")
	cmd.Flags().Func("format", "The archive's `format`: docker-archive (the default) or oci-archive", func(s string) error {
		var known bool
		if format, known = map[string]image.ArchiveFormat{"docker-archive": image.DockerArchive, "oci-archive": image.OCIArchive}[s]; !known {
			return errors.New("unknown format; use docker-archive or oci-archive")
		}
		return nil
	})
	return cmd
}

func newLoadCommand() *cobra.Command {
	var input string
	var quiet bool
	cmd := &cobra.Command{
		Use: "load", Short: "Read images from a Docker or OCI archive", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) (err error) {
			archive := os.Stdin
			if input != "" {
				if archive, err = os.Open(input); err != nil {
					return err
				}
				defer archive.Close()
			} else if term.IsTerminal(unix.Stdin) {
				return errors.New("the input is a terminal; use -i, or pipe an archive in")
			}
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
