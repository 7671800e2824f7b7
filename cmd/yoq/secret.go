package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/internal/api"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/remote"
	"yoq/internal/secret"
	"yoq/internal/view"
)

func newSecretCommand() *cobra.Command {
	remove := forSecrets("rm", "secret_delete", "Remove secrets that no container has", (*engine.Engine).RemoveSecret)
	return group("secret", "Manage secrets",
		newSecretSetCommand(), newSecretGetCommand(), newSecretListCommand(),
		withServer(aliased(remove, "remove"), deleting("/v1/secrets")),
		forSecrets("rotate", "secret_rotate", "Encrypt secrets afresh, with the same values", (*engine.Engine).RotateSecret))
}

func newSecretSetCommand() *cobra.Command {
	var given, files []string
	// The usual complaints quote the argument, which here may be the value.
	misuse := errors.New("set takes a name and one value; write yoq secret set NAME [VALUE], " +
		"with quotes round a value that has spaces and -- before one that starts with -")
	cmd := &cobra.Command{
		Use: "set [flags] NAME [VALUE]", Short: "Create a secret, or give it a new value",
		Long: "Create a secret, or give it a new value, also in the files of running containers.\n\n" +
			"With no value it reads stdin, and drops the final line ending.",
		ValidArgsFunction: completeFirst(secretNames),
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 || len(args[1:])+len(given)+len(files) > 1 {
				return misuse
			}
			return container.CheckSecretName(args[0])
		},
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			value, err := readSecret(append(given, args[1:]...), files)
			if err != nil {
				return err
			}
			return api.Audited(ctx, e.DB(), "secret_set", args[0], e.SetSecret(ctx, args[0], value))
		}),
	}
	cmd.SetFlagErrorFunc(func(*cobra.Command, error) error { return misuse })
	cmd.Flags().StringArrayVar(&given, "value", nil, "The `value`; other users can see it in ps")
	cmd.Flags().StringArrayVar(&files, "file", nil, "Take a `file`'s bytes as they are; - is stdin")
	return withServer(cmd, func(ctx context.Context, c *wire.Client, args []string) error {
		value, err := readSecret(append(given, args[1:]...), files)
		if err != nil {
			return err
		}
		return remote.SetSecret(ctx, c, args[0], value)
	})
}

// readSecret stops reading a little past the limit, which the engine enforces.
func readSecret(given, files []string) (value []byte, err error) {
	in := os.Stdin
	switch {
	case len(given) > 0:
		return []byte(given[0]), nil
	case len(files) > 0 && files[0] != "-":
		if in, err = os.Open(files[0]); err != nil {
			return nil, fmt.Errorf("%w; --file takes the path of a file that holds the value", err)
		}
		defer in.Close()
	}
	if len(files) == 0 && term.IsTerminal(unix.Stdin) {
		value, err = console.AskHidden("Value: ")
	} else {
		value, err = io.ReadAll(io.LimitReader(in, secret.MaxSize+int64(len("\r\n"))+1))
	}
	if err != nil || len(files) > 0 {
		return value, err
	}
	if line, ended := bytes.CutSuffix(value, []byte("\n")); ended {
		value = bytes.TrimSuffix(line, []byte("\r"))
	}
	if len(value) == 0 { // as when the command before the pipe has failed
		return nil, errors.New("the input is empty; if the value is meant to be, pass --value ''")
	}
	return value, nil
}

func newSecretGetCommand() *cobra.Command {
	return &cobra.Command{
		Use: "get NAME", Short: "Print a secret's value", Args: takes(1, 1), ValidArgsFunction: completeFirst(secretNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			value, err := e.Secret(ctx, args[0])
			if err != nil {
				return err
			}
			if term.IsTerminal(unix.Stdout) && !bytes.HasSuffix(value, []byte("\n")) {
				value = append(value, '\n')
			}
			_, err = os.Stdout.Write(value)
			return err
		}),
	}
}

func newSecretListCommand() *cobra.Command {
	var json bool
	print := func(names []string, err error) error {
		if err == nil && json {
			return view.JSON(os.Stdout, append([]string{}, names...))
		}
		return printNames(names, err)
	}
	cmd := &cobra.Command{
		Use: "list", Aliases: []string{"ls"}, Short: "List the secrets' names", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			return print(e.SecretNames(ctx))
		}),
	}
	jsonFlag(cmd, &json)
	return withServer(cmd, func(ctx context.Context, c *wire.Client, _ []string) error {
		return print(wire.Get[[]string](ctx, c, "/v1/secrets"))
	})
}

func forSecrets(name, audit, summary string, act func(*engine.Engine, context.Context, string) error) *cobra.Command {
	return &cobra.Command{
		Use: name + " NAME...", Short: summary, Args: takes(1, unlimited), ValidArgsFunction: complete(secretNames),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, names []string) error {
			return forEach(names, func(name string) (string, error) {
				return name, api.Audited(ctx, e.DB(), audit, name, act(e, ctx, name))
			})
		}),
	}
}

func secretNames(ctx context.Context, e *engine.Engine) []string {
	names, _ := e.SecretNames(ctx)
	return names
}
