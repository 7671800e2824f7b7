package state

import (
	"context"
	"database/sql"
	"errors"
	"fmt"

	"modernc.org/sqlite"
)

// A copier is the driver's connection, as SQLite's online backup needs it.
type copier interface {
	NewBackup(to string) (*sqlite.Backup, error)
	NewRestore(from string) (*sqlite.Backup, error)
}

// copyPages copies in one transaction on either side. If locked is set, it is
// called once nobody else can write to the destination, and may call it all off.
func copyPages(ctx context.Context, pool *sql.DB, begin func(copier) (*sqlite.Backup, error), locked func() error) error {
	conn, err := pool.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	return conn.Raw(func(driver any) error {
		pages, err := begin(driver.(copier))
		if err != nil {
			return err
		}
		if locked != nil {
			if _, err = pages.Step(0); err == nil {
				err = locked()
			}
		}
		if err == nil {
			_, err = pages.Step(-1) // In smaller steps, each write to the source would start it over.
		}
		if finishErr := pages.Finish(); err == nil {
			err = finishErr
		}
		return err
	})
}

// CopyTo writes the database as it is at one moment to a new, self-contained
// file, which is not synced. It holds up no other reader or writer.
func (db *DB) CopyTo(ctx context.Context, path string) error {
	to, err := connect(path, "synchronous(off)")
	if err != nil {
		return err
	}
	err = copyPages(ctx, to, func(c copier) (*sqlite.Backup, error) { return c.NewRestore(uri(db.path, patient)) }, nil)
	if err == nil {
		_, err = to.ExecContext(ctx, "PRAGMA journal_mode = DELETE")
	}
	if err == nil {
		err = checkPages(ctx, to)
	}
	if err = errors.Join(err, to.Close()); err != nil {
		return fmt.Errorf("copy %s: %w", db.path, err)
	}
	return nil
}

// Replace gives db the content of another, in one transaction that will outlast
// a power cut. Whoever has db open sees it as any other change.
//
// last is called when db can no longer change, and may read it but not with. If
// it fails, db stays as it is.
func (db *DB) Replace(ctx context.Context, with *DB, last func() error) error {
	err := copyPages(ctx, with.sql, func(c copier) (*sqlite.Backup, error) {
		return c.NewBackup(uri(db.path, patient, "synchronous(full)", "wal_autocheckpoint(0)"))
	}, last)
	if err == nil {
		_, _ = db.emptyLog(ctx) // It now holds every page. At worst a later change does this.
	}
	return explain(err)
}
