package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/image"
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
			return replaceFile(output, func(w io.Writer) error { return e.Save(ctx, w, names, format) })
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

// replaceFile leaves what was at path alone unless write succeeds. A device or
// pipe is written to as it is.
func replaceFile(path string, write func(io.Writer) error) error {
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if err != nil {
			return err
		}
		return errors.Join(write(f), f.Close())
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".yoq-save-")
	if err != nil {
		return fmt.Errorf("write %s: %w", path, errors.Unwrap(err))
	}
	if err = errors.Join(write(f), f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name())
	}
	return err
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
