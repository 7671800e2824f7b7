package backup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"yoq/internal/atomicfile"
	"yoq/internal/crash"
	"yoq/internal/engine"
	"yoq/internal/secret"
	"yoq/internal/state"
)

// Outcome is what a restore has done.
type Outcome struct {
	engine.Mismatch
	// Kept is the directory that has the old database and key.
	Kept string
	// Damaged says that the old database was, and NewKey that the key is now the backup's.
	Damaged, NewKey bool
}

// Restore makes b the database of the state directory home, which open opens.
func (b *Backup) Restore(ctx context.Context, home string, open func(context.Context) (*engine.Engine, error)) (Outcome, error) {
	var o Outcome
	if damage := state.Check(ctx, home); errors.Is(damage, state.ErrDamaged) {
		var err error
		if o.Kept, err = retire(home); err != nil {
			return o, fmt.Errorf("the present database is damaged, and %w", err)
		}
		o.Damaged = true
		crash.Point("restore.retired")
	}
	e, err := open(ctx)
	if err == nil {
		err = b.replace(ctx, e, &o)
	}
	if err != nil && o.Damaged {
		err = fmt.Errorf("%w; the damaged database is now in %s", err, o.Kept)
	}
	return o, err
}

func (b *Backup) replace(ctx context.Context, e *engine.Engine, o *Outcome) (err error) {
	key := b.key
	if present, err := secret.ReadKey(engine.KeyFile(e.Dir())); err == nil && key != nil && *present == *key {
		key = nil
	}
	o.NewKey = key != nil
	o.Mismatch, err = e.Restore(ctx, b.db, key, func() (err error) {
		if !o.Damaged {
			o.Kept, err = keep(ctx, e)
		}
		return err
	})
	if err != nil && !errors.Is(err, engine.ErrKeyPending) && !o.Damaged && o.Kept != "" {
		_ = os.RemoveAll(o.Kept) // It is only a copy of what is still there.
	}
	return err
}

// keep copies the present database and key to a new directory, which is whole once it has its name.
func keep(ctx context.Context, e *engine.Engine) (string, error) {
	work, err := newScratch(e.Dir())
	if err != nil {
		return "", err
	}
	defer work.discard()
	database := work.path(state.File)
	if err := e.DB().CopyTo(ctx, database); err != nil {
		return "", err
	}
	if err := errors.Join(os.Chmod(database, 0o600), atomicfile.Sync(database), keepKey(e.Dir(), work.dir)); err != nil {
		return "", err
	}
	return nameKept(e.Dir(), func(dir string) error { return atomicfile.Publish(work.dir, dir) })
}

// retire is keep for a database that SQLite cannot work with. It leaves the state directory with none.
func retire(home string) (string, error) {
	home, err := filepath.EvalSymlinks(home)
	if err == nil {
		err = engine.CheckNoneRuns(home)
	}
	if err != nil {
		return "", err
	}
	dir, err := nameKept(home, func(dir string) error { return os.Mkdir(dir, 0o700) })
	if err != nil {
		return "", err
	}
	if err = keepKey(home, dir); err == nil {
		err = state.Retire(home, dir)
	}
	if err != nil {
		return "", errors.Join(err, os.RemoveAll(dir))
	}
	return dir, errors.Join(atomicfile.Sync(dir), atomicfile.Sync(filepath.Dir(dir)))
}

// keepKey copies the file's bytes, whether or not this yoq can read them.
func keepKey(home, to string) error {
	text, err := os.ReadFile(engine.KeyFile(home))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if err := os.WriteFile(engine.KeyFile(to), text, 0o600); err != nil {
		return err
	}
	return atomicfile.Sync(engine.KeyFile(to))
}

// nameKept calls claim with names for what a restore replaces, until one is free.
func nameKept(home string, claim func(dir string) error) (string, error) {
	parent := filepath.Join(home, "replaced")
	if err := errors.Join(os.MkdirAll(parent, 0o700), atomicfile.Sync(home)); err != nil {
		return "", err
	}
	stem := filepath.Join(parent, time.Now().UTC().Format(timeLayout))
	for n, dir := 2, stem; ; n++ {
		if err := claim(dir); err == nil {
			return dir, nil
		} else if !errors.Is(err, fs.ErrExist) {
			return "", err
		}
		dir = fmt.Sprintf("%s_%d", stem, n)
	}
}
