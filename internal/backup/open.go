package backup

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"yoq/internal/container"
	"yoq/internal/secret"
	"yoq/internal/state"
)

// Keys are the ways there are to open a backup.
type Keys struct {
	// Known are tried first.
	Known []*secret.Key
	// Passphrase is called if none of them fits, and the backup carries its key.
	Passphrase func() ([]byte, error)
	// Optional accepts a plain backup whose secrets no key opens.
	Optional bool
}

func (k Keys) find(sealed []byte) *secret.Key {
	for _, key := range k.Known {
		if key.Sealed(sealed) {
			return key
		}
	}
	return nil
}

const keyRemedy = "give that with --key FILE: it is what `yoq backup key` prints where the backup was made"

// Backup is one that has passed every check, as a private copy with today's schema.
type Backup struct {
	// Apps, Containers, Volumes and Secrets count what it has.
	Apps, Containers, Volumes, Secrets int
	// Keyless says that it has sealed values, and no key for them.
	Keyless bool

	work *scratch
	db   *state.DB
	key  *secret.Key // nil unless the database needs it
}

const sqliteMagic = "SQLite format 3\x00"

// Open reads and checks a backup of either kind, and changes nothing. The caller closes it.
func Open(ctx context.Context, r io.Reader, keys Keys) (_ *Backup, err error) {
	b := new(Backup)
	if b.work, err = newScratch(os.TempDir()); err != nil {
		return nil, fmt.Errorf("%w; set TMPDIR to a directory with room for the database", err)
	}
	defer func() {
		if err != nil {
			b.Close()
		}
	}()
	f, err := os.OpenFile(b.work.path(state.File), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(unpack(f, r, &keys), f.Close()); err != nil {
		return nil, err
	}
	if b.db, err = state.Adopt(ctx, b.work.dir); err == nil {
		err = b.readRows(ctx)
	}
	switch {
	case errors.Is(err, state.ErrDamaged):
		return nil, fmt.Errorf("%w; try another copy, or an earlier backup", err)
	case errors.Is(err, state.ErrForeign):
		return nil, fmt.Errorf("%w; give a file that `yoq backup` wrote", err)
	case err != nil:
		return nil, err
	}
	_, sealed, err := b.db.AnySealed(ctx)
	if errors.Is(err, state.ErrNotFound) {
		return b, nil
	} else if err != nil {
		return nil, err
	}
	b.key = keys.find(sealed)
	if b.Keyless = b.key == nil; b.Keyless && !keys.Optional {
		return nil, fmt.Errorf("its secrets need another key; %s. If that is lost, --no-key restores the rest", keyRemedy)
	}
	return b, nil
}

// Close deletes the copy.
func (b *Backup) Close() {
	if b.db != nil {
		_ = b.db.Close() // It is about to go.
	}
	b.work.discard()
}

// unpack writes the database that r holds, and adds to keys the one that it carries.
func unpack(w io.Writer, r io.Reader, keys *Keys) error {
	in := bufio.NewReader(r)
	if start, _ := in.Peek(len(sqliteMagic)); string(start) == sqliteMagic { // An error comes again below.
		_, err := io.Copy(w, in)
		return err
	}
	h, err := readHeader(in)
	if err != nil {
		return err
	}
	key := keys.find(h.fileKey)
	if key == nil {
		if len(h.carried) == 0 || keys.Passphrase == nil {
			return fmt.Errorf("it is encrypted with another key; %s", keyRemedy)
		}
		passphrase, err := keys.Passphrase()
		if err != nil {
			return err
		}
		if key, err = h.carriedKey(passphrase); err != nil {
			return err
		}
		keys.Known = append([]*secret.Key{key}, keys.Known...)
	}
	aead, err := h.cipher(key)
	if err != nil {
		return err
	}
	return decrypt(w, in, aead)
}

// readRows reads what a restore acts on. Ids and names become paths, which it may go on to remove.
func (b *Backup) readRows(ctx context.Context) error {
	apps, appsErr := b.db.Apps(ctx)
	containers, containersErr := b.db.Containers(ctx)
	volumes, volumesErr := b.db.Volumes(ctx)
	secrets, secretsErr := b.db.SecretNames(ctx)
	if err := errors.Join(appsErr, containersErr, volumesErr, secretsErr); err != nil {
		return fmt.Errorf("%w: %w", state.ErrDamaged, err)
	}
	for _, c := range containers {
		if c.ID == "" || strings.Trim(c.ID, "0123456789abcdef") != "" {
			return fmt.Errorf("%w: a container has the id %q", state.ErrDamaged, c.ID)
		}
	}
	for _, v := range volumes {
		if container.CheckVolumeName(v.Name) != nil {
			return fmt.Errorf("%w: a volume has the name %q", state.ErrDamaged, v.Name)
		}
	}
	b.Apps, b.Containers, b.Volumes, b.Secrets = len(apps), len(containers), len(volumes), len(secrets)
	return nil
}
