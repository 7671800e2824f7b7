package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"yoq/internal/backup"
	"yoq/internal/console"
	"yoq/internal/engine"
	"yoq/internal/secret"
	"yoq/internal/view"
)

type restoreFlags struct {
	input, key, passphraseFile string
	verify, noKey              bool
}

func newRestoreCommand() *cobra.Command {
	var f restoreFlags
	cmd := &cobra.Command{
		Use: "restore [flags] PATH", Short: "Replace the database with a backup, and keep the old one",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 1 || (len(args) == 1) == (f.input != "") {
				return errors.New("restore takes one backup; write yoq restore PATH, or yoq restore --input PATH")
			} else if len(args) == 1 {
				f.input = args[0]
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd.Context()) },
	}
	cmd.Flags().StringVarP(&f.input, "input", "i", "", "The backup's `path`; - is stdin")
	cmd.Flags().BoolVar(&f.verify, "verify", false, "Only check that it could be restored")
	cmd.Flags().StringVar(&f.key, "key", "", "A `file` with the key of the machine that made it")
	cmd.Flags().StringVar(&f.passphraseFile, "passphrase-file", "", "A `file` with its passphrase")
	cmd.Flags().BoolVar(&f.noKey, "no-key", false, "Accept a plain backup whose secrets cannot be read")
	return cmd
}

// run opens the state directory last: the backup may be refused, and the database damaged.
func (f *restoreFlags) run(ctx context.Context) error {
	home, err := engine.Home()
	if err == nil && !f.verify {
		err = engine.Enter()
	}
	if err != nil {
		return err
	}
	b, err := f.open(ctx, home)
	if err != nil {
		return err
	}
	defer b.Close()
	if b.Keyless {
		console.Board{}.Warn("no key here opens its secrets and certificates; they must all be removed before any can be set again")
	}
	if f.verify {
		_, err := fmt.Printf("The backup is sound, and has %s.\n", view.BackupContent(b))
		return err
	}
	outcome, err := b.Restore(ctx, home, openEngine)
	if err != nil {
		return err
	}
	return view.Restored(os.Stdout, b, outcome)
}

func (f *restoreFlags) open(ctx context.Context, home string) (*backup.Backup, error) {
	keys, err := f.keys(home)
	if err != nil {
		return nil, err
	}
	in, name := os.Stdin, "stdin"
	if f.input != "-" {
		if in, err = os.Open(f.input); err != nil {
			return nil, fmt.Errorf("%w; give a file that `yoq backup` wrote", err)
		}
		defer in.Close()
		name = f.input
		if log, err := os.Stat(name + "-wal"); err == nil && log.Size() > 0 {
			return nil, fmt.Errorf("%s lacks the changes in %[1]s-wal; run `yoq backup` with YOQ_HOME set to its directory, and restore that", name)
		}
	}
	b, err := backup.Open(ctx, in, keys)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return b, nil
}

// keys uses only what is given, if anything is. So --verify shows that that would do on another machine.
func (f *restoreFlags) keys(home string) (backup.Keys, error) {
	keys := backup.Keys{Optional: f.noKey, Passphrase: func() ([]byte, error) { return readPassphrase(f.passphraseFile) }}
	if f.key != "" {
		key, err := secret.ReadKey(f.key)
		if unreadable, ok := errors.AsType[*fs.PathError](err); ok { // The path may be the key.
			return keys, fmt.Errorf("--key: %w; it takes the path of a file that holds the key", unreadable.Err)
		} else if err != nil {
			return keys, fmt.Errorf("%s holds no key; give a file with the line that `yoq backup key` prints", f.key)
		}
		keys.Known = append(keys.Known, key)
	} else if key, err := secret.ReadKey(engine.KeyFile(home)); err == nil && f.passphraseFile == "" {
		keys.Known = append(keys.Known, key)
	}
	return keys, nil
}
