package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"yoq/internal/console"
	"yoq/internal/container"
	"yoq/internal/engine"
)

// buildFlags are a request, and what must wait until the engine is open.
type buildFlags struct {
	engine.BuildRequest
	args     []string
	secrets  []secretSource
	progress string
	idFile   string
	quiet    bool
}

func (f *buildFlags) register(cmd *cobra.Command) {
	f.Labels, f.Contexts, f.SSH = map[string]string{}, map[string]string{}, map[string]string{}
	flags := cmd.Flags()
	flags.StringArrayVarP(&f.Tags, "tag", "t", nil, "Give the image a `name`")
	flags.StringVarP(&f.File, "file", "f", "", "The build `file`, or - for stdin (default the context's Dockerfile or build.toml)")
	flags.Func("format", "The file's `format`: dockerfile or toml (default by its name)", one(&f.Format, oneOf("dockerfile", "toml")))
	flags.StringVar(&f.Target, "target", "", "The `stage` to build (default the last)")
	flags.StringVar(&f.Platform, "platform", "", "The image's `os/arch`, if not this machine's")
	flags.Func("build-arg", "Set an ARG: `NAME=value`, or NAME to pass your variable on", all(&f.args, container.ParseEnv))
	flags.Func("build-context", "Replace a stage or image: `name=DIRECTORY` or name=docker-image://IMAGE", label(f.Contexts))
	flags.Func("label", "Attach a `key=value` label", label(f.Labels))
	flags.Func("secret", "Offer a secret: `id=NAME`,src=FILE or id=NAME,env=VARIABLE", each(&f.secrets, parseSecret))
	flags.Func("ssh", "Offer an SSH agent: default, or `id=SOCKET`", addAgent(f.SSH))
	flags.Func("network", "The `network` of RUN: default, none or host", one(&f.Network, oneOf("default", "bridge", "none", "host")))
	flags.BoolVar(&f.NoCache, "no-cache", false, "Run every step again")
	flags.Func("cache", "The `mode` of caching RUN: traced, by the files that it looked at, or strict, by all (default traced)",
		one(&f.StrictCache, parseStrictCache))
	flags.Func("cache-from", "Take cached steps from a `place`: an image name, or type=local,src=DIRECTORY", each(&f.CacheFrom, parseCacheLocation))
	flags.Func("cache-to", "Keep the cached steps in a `place`: an image name, or type=local,dest=DIRECTORY", each(&f.CacheTo, parseCacheLocation))
	flags.BoolVar(&f.Pull, "pull", false, "Ask the registry for newer base images")
	flags.BoolVar(&f.Push, "push", false, "Push the image under each of its names")
	flags.FuncP("output", "o", "Write to a `directory`, or type=local|tar|oci|docker,dest=PATH", each(&f.Outputs, parseOutput))
	flags.BoolVar(&f.Keep, "load", false, "Keep the image in the store even if it has an output and no name")
	alwaysHolds(flags, "rm", "force-rm")
	flags.StringVar(&f.idFile, "iidfile", "", "Write the image's id to a `file`")
	flags.Func("progress", "The `kind` of progress: auto, plain or tty", one(&f.progress, oneOf("auto", "plain", "tty")))
	flags.BoolVarP(&f.quiet, "quiet", "q", false, "Print only the id, and a failed step's output")
}

func (f *buildFlags) complete(args []string) error {
	f.Context = strings.Join(args, "")
	if f.File == "-" {
		f.File = "/dev/stdin"
	}
	f.Args, f.Secrets = map[string]string{}, map[string][]byte{}
	inherited, _ := container.ParseEnv("SOURCE_DATE_EPOCH")
	for _, arg := range append(inherited, f.args...) {
		name, value, _ := strings.Cut(arg, "=")
		f.Args[name] = value
	}
	for _, secret := range f.secrets {
		value, err := secret.read()
		if err != nil {
			return fmt.Errorf("secret %s: %w", secret.id, err)
		}
		f.Secrets[secret.id] = value
	}
	return nil
}

func newBuildCommand() *cobra.Command {
	var f buildFlags
	cmd := &cobra.Command{
		Use: "build [flags] [CONTEXT]", Short: "Build an image from a Dockerfile or a TOML file", Args: takes(0, 1),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			if err := f.complete(args); err != nil {
				return err
			}
			ctx, stop := console.UntilInterrupted(ctx)
			defer stop()
			display := console.NewBuildDisplay(f.progress, f.quiet)
			f.Progress = display.Show
			pushing := console.NewProgress(f.quiet)
			f.Transfer = pushing.Options("")
			img, err := e.Build(ctx, f.BuildRequest)
			pushing.Close()
			display.Close()
			switch {
			case err != nil && ctx.Err() != nil:
				return exitError{interruptedStatus, errors.New("interrupted; the finished steps are cached")}
			case err != nil:
				return err
			case f.idFile != "":
				err = os.WriteFile(f.idFile, []byte(img.ConfigDigest.String()), 0o644)
			}
			if err == nil && !slices.ContainsFunc(f.Outputs, func(o engine.Output) bool { return o.Path == "-" }) {
				_, err = fmt.Println(img.ConfigDigest)
			}
			return err
		}),
	}
	f.register(cmd)
	return cmd
}
