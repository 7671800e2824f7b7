package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"yoq/internal/atomicfile"
	"yoq/internal/lock"
	"yoq/internal/secret"
	"yoq/internal/state"
)

// KeyFile is where a state directory has the key to its secrets.
func KeyFile(home string) string { return filepath.Join(home, "secrets.key") }

func (e *Engine) keyFile() string { return KeyFile(e.home) }

const keyRemedy = "restore the right one from a backup, or remove every secret and set them again"

func (e *Engine) readKey() (*secret.Key, error) {
	if err := e.recoverKey(context.Background()); err != nil {
		return nil, err
	}
	key, err := secret.ReadKey(e.keyFile())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("the key to the secrets, %s, is missing; %s", e.keyFile(), keyRemedy)
	}
	return key, err
}

// Key returns the key to the secrets. It makes one only while nothing is sealed,
// and otherwise demands the one that was used, so that no store comes to need two.
func (e *Engine) Key(ctx context.Context) (*secret.Key, error) {
	name, sealed, err := e.db.AnySealed(ctx)
	if errors.Is(err, state.ErrNotFound) {
		return secret.EnsureKey(e.keyFile())
	} else if err != nil {
		return nil, err
	}
	if _, err := e.Unseal(name, sealed); errors.Is(err, secret.ErrWrongKey) {
		return nil, err
	}
	return e.readKey()
}

// The database and its key cannot be replaced in one step. So a restore puts the
// new key beside the old, and whoever finds two asks the database which it needs.

// ErrKeyPending reports that a restore has replaced the database, and not yet the key.
var ErrKeyPending = errors.New("the database is restored, but its key is not yet in place")

func (e *Engine) nextKeyFile() string { return e.keyFile() + ".next" }
func (e *Engine) keyLock() int64      { return lock.Number("key", e.home) }

// recoverKey waits for a restore that brings a key, or finishes one that was killed.
func (e *Engine) recoverKey(ctx context.Context) error {
	if _, err := os.Lstat(e.nextKeyFile()); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	held, err := e.run.Locks().Take(e.keyLock())
	if err != nil {
		return err
	}
	defer held.Close()
	return e.settleKey(ctx)
}

func (e *Engine) settleKey(ctx context.Context) error {
	next, err := secret.ReadKey(e.nextKeyFile())
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	_, sealed, err := e.db.AnySealed(ctx)
	if err != nil && !errors.Is(err, state.ErrNotFound) {
		return err
	}
	if next.Sealed(sealed) {
		err = os.Rename(e.nextKeyFile(), e.keyFile())
	} else {
		err = os.Remove(e.nextKeyFile())
	}
	return errors.Join(err, atomicfile.Sync(e.home))
}
