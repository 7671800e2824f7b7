package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/internal/backup"
	"yoq/internal/console"
	"yoq/internal/engine"
	"yoq/internal/textfile"
)

func newBackupCommand() *cobra.Command {
	var o backup.Options
	var output, passphraseFile string
	var ask bool
	cmd := &cobra.Command{
		Use: "backup [flags]", Short: "Save the database in a file",
		Long: "Save the database in a file: apps, containers, secrets and the rest, but no images, volumes' files or S3 objects.\n\n" +
			"It is encrypted with the key to the secrets. Another machine needs that key, from `yoq backup key`, unless the backup has a passphrase.",
		Args: func(_ *cobra.Command, args []string) error {
			switch {
			case len(args) > 0: // It is not quoted, since it may be the passphrase.
				return errors.New("backup takes no argument; write yoq backup [--output PATH] [--ask-passphrase], or yoq backup key")
			case o.Plain && (ask || passphraseFile != ""), ask && passphraseFile != "":
				return errors.New("--plain, --ask-passphrase and --passphrase-file exclude each other; give one")
			case output == "-" && term.IsTerminal(unix.Stdout):
				return errors.New("a backup is not for a terminal; redirect the output, or name a file")
			}
			return nil
		},
	}
	cmd.RunE = withEngine(func(ctx context.Context, e *engine.Engine, _ []string) (err error) {
		if ask || cmd.Flags().Changed("passphrase-file") {
			if o.Passphrase, err = newPassphrase(passphraseFile); err != nil {
				return err
			}
		}
		if output == "-" {
			return backup.Write(ctx, os.Stdout, e, o)
		}
		file, err := backup.Save(ctx, cmp.Or(output, "."), e, o)
		if errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("%s exists; choose another name, or replace it with --force", file)
		} else if err != nil {
			return err
		}
		if len(o.Passphrase) == 0 && term.IsTerminal(unix.Stderr) {
			fmt.Fprintln(os.Stderr, "Another machine will need the key too: keep what `yoq backup key` prints, apart from the backup.")
		}
		_, err = fmt.Println(file)
		return err
	})
	cmd.Flags().StringVarP(&output, "output", "o", "", "The file or directory to write to, as a `path`; - is stdout")
	cmd.Flags().BoolVar(&o.Plain, "plain", false, "Write an SQLite file, in which only the secrets are encrypted")
	cmd.Flags().BoolVar(&o.Overwrite, "force", false, "Replace the file if there is one")
	cmd.Flags().BoolVar(&ask, "ask-passphrase", false, "Put the key inside, under a passphrase that you type")
	cmd.Flags().StringVar(&passphraseFile, "passphrase-file", "", "Put the key inside, under the passphrase in a `file`")
	cmd.AddCommand(newBackupKeyCommand())
	return cmd
}

func newBackupKeyCommand() *cobra.Command {
	var output string
	cmd := &cobra.Command{
		Use: "key [flags]", Short: "Print the key that opens backups and secrets", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			if output != "" && output != "-" {
				err := backup.SaveKey(ctx, output, e)
				if errors.Is(err, fs.ErrExist) {
					return fmt.Errorf("%s exists; choose another name", output)
				}
				return err
			}
			key, err := e.Key(ctx)
			if err == nil {
				_, err = fmt.Print(key.Text())
			}
			return err
		}),
	}
	cmd.Flags().StringVarP(&output, "output", "o", "", "Write it to a new `file` that only you can read")
	return cmd
}

// readPassphrase takes a file's one line, or with no file asks. Blanks at its ends cannot be seen, and do not count.
func readPassphrase(file string) ([]byte, error) {
	if file == "" {
		if !term.IsTerminal(unix.Stdin) {
			return nil, errors.New("there is no terminal to ask for the passphrase; use --passphrase-file FILE")
		}
		typed, err := console.AskHidden("Passphrase: ")
		return bytes.TrimSpace(typed), err
	}
	text, err := textfile.Read(file, 4<<10)
	if unreadable, ok := errors.AsType[*fs.PathError](err); ok { // The path may be the passphrase.
		return nil, fmt.Errorf("--passphrase-file: %w; it takes the path of a file that holds the passphrase", unreadable.Err)
	}
	line := strings.TrimSpace(text)
	if strings.Contains(line, "\n") {
		return nil, fmt.Errorf("%s has several lines; a passphrase is one", file)
	}
	return []byte(line), err
}

func newPassphrase(file string) ([]byte, error) {
	const shortest = 8
	passphrase, err := readPassphrase(file)
	if err != nil {
		return nil, err
	} else if utf8.RuneCount(passphrase) < shortest {
		return nil, fmt.Errorf("the passphrase is too short; it guards every secret, so give it at least %d characters", shortest)
	} else if file != "" {
		return passphrase, nil
	}
	again, err := console.AskHidden("Again: ")
	if err == nil && !bytes.Equal(bytes.TrimSpace(again), passphrase) {
		err = errors.New("the two passphrases differ; try again")
	}
	return passphrase, err
}
