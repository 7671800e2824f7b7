package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"yoq/internal/atomicfile"
	"yoq/internal/crash"
	"yoq/internal/secret"
	"yoq/internal/state"
)

// A Source is a state directory that is open.
type Source interface {
	Dir() string
	DB() *state.DB
	Key(context.Context) (*secret.Key, error)
}

// Options say what kind of backup to make.
type Options struct {
	// Plain makes an SQLite file. The secrets in it are still sealed.
	Plain bool
	// Passphrase, if set, has the backup carry the key.
	Passphrase []byte
	// Overwrite allows replacing a file.
	Overwrite bool
}

func (o Options) extension() string {
	if o.Plain {
		return ".db"
	}
	return ".yoqbackup"
}

const (
	namePrefix = "yoq-backup-"
	timeLayout = "20060102T150405Z"
)

// Write sends a backup to w.
func Write(ctx context.Context, w io.Writer, from Source, o Options) error {
	work, err := newScratch(from.Dir()) // What is not yet encrypted goes nowhere else.
	if err != nil {
		return err
	}
	defer work.discard()
	if err := from.DB().CopyTo(ctx, work.path(state.File)); errors.Is(err, state.ErrDamaged) {
		return fmt.Errorf("%w; `yoq restore` an earlier backup", err)
	} else if err != nil {
		return err
	}
	crash.Point("backup.copied")
	snapshot, err := os.Open(work.path(state.File))
	if err != nil {
		return err
	}
	defer snapshot.Close()
	if o.Plain {
		_, err := io.Copy(w, snapshot)
		return err
	}
	key, err := from.Key(ctx)
	if err != nil {
		return err
	}
	h, aead := newHeader(key, o.Passphrase)
	if _, err := w.Write(h.encode()); err != nil {
		return err
	}
	return encrypt(w, snapshot, aead)
}

// Save writes a backup to path or, if that is a directory, to a new name in it. It returns the file.
func Save(ctx context.Context, path string, from Source, o Options) (string, error) {
	write := func(w io.Writer) error { return Write(ctx, w, from, o) }
	if info, err := os.Stat(path); err != nil || !info.IsDir() {
		return path, create(path, from.Dir(), o.Overwrite, write)
	}
	stem := filepath.Join(path, namePrefix+time.Now().UTC().Format(timeLayout))
	for n, file := 2, stem+o.extension(); ; n++ {
		if err := create(file, from.Dir(), false, write); !errors.Is(err, fs.ErrExist) {
			return file, err
		}
		file = fmt.Sprintf("%s_%d%s", stem, n, o.extension())
	}
}

// SaveKey writes the key to the secrets to a new file.
func SaveKey(ctx context.Context, path string, from Source) error {
	key, err := from.Key(ctx)
	if err != nil {
		return err
	}
	return create(path, from.Dir(), false, func(w io.Writer) error {
		_, err := io.WriteString(w, key.Text())
		return err
	})
}

// create makes a file that only its owner can read, and that is never seen in part.
func create(path, home string, overwrite bool, write func(io.Writer) error) error {
	dir := filepath.Dir(path)
	if old, err := os.Lstat(path); err == nil {
		switch {
		case !overwrite:
			return &fs.PathError{Op: "write", Path: path, Err: fs.ErrExist}
		case !old.Mode().IsRegular():
			return fmt.Errorf("%s is no regular file; `--output -` writes to stdout", path)
		case sameFile(dir, home):
			return fmt.Errorf("%s is in the state directory; choose a path outside it", path)
		}
	}
	work, err := newScratch(dir)
	if err != nil {
		return err
	}
	defer work.discard()
	draft, err := os.OpenFile(work.path("draft"), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(write(draft), draft.Close()); err != nil {
		if failed, ok := errors.AsType[*fs.PathError](err); ok && failed.Path == draft.Name() {
			failed.Path = path
		}
		return err
	}
	crash.Point("backup.written")
	if !overwrite {
		return atomicfile.Publish(draft.Name(), path)
	}
	if err := atomicfile.Sync(draft.Name()); err != nil {
		return err
	}
	if err := os.Rename(draft.Name(), path); err != nil {
		return err
	}
	return atomicfile.Sync(dir)
}

func sameFile(a, b string) bool {
	first, firstErr := os.Stat(a)
	second, secondErr := os.Stat(b)
	return firstErr == nil && secondErr == nil && os.SameFile(first, second)
}
