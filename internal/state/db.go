// Package state keeps what users have asked for, in SQLite: image names,
// containers, volumes, policies, sealed secrets and apps. What the kernel knows,
// such as PIDs, is not here.
//
// Any number of processes may use the database at once, and any may be killed.
// What a user stores is synced. A power cut can lose the last changes to
// containers, rollouts, alerts and the audit log, but never part of one.
package state

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

// ErrNotFound reports that there is no such row.
var ErrNotFound = errors.New("not found")

// IgnoreGone passes on any error but [ErrNotFound].
func IgnoreGone(err error) error {
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}

// ErrInUse reports that something else has what was to be removed or taken.
var ErrInUse = errors.New("in use")

// ErrFull reports that a change could not be stored.
var ErrFull = errors.New("no space left for the database")

// File is the database's name in its directory.
const File = "yoq.db"

// patient has a connection wait that many milliseconds for its turn.
const patient = "busy_timeout(60000)"

// DB is an open database.
type DB struct {
	sql     *sql.DB
	path    string
	reserve reserve
	// replicator is set in a replica.
	replicator Replicator
}

// Open opens the database in dir, and brings its schema up to date.
func Open(ctx context.Context, dir string) (*DB, error) { return openWith(ctx, dir, "normal") }

func openWith(ctx context.Context, dir, synchronous string) (*DB, error) {
	path := filepath.Join(dir, File)
	pool, err := connect(path, patient, "foreign_keys(1)", "synchronous("+synchronous+")", "wal_autocheckpoint(0)")
	if err != nil {
		return nil, err
	}
	db := &DB{sql: pool, path: path, reserve: reserve(path + "-reserve")}
	err = explain(db.migrate(ctx, dir))
	for errors.Is(err, ErrFull) && db.reserve.spare() {
		err = explain(db.migrate(ctx, dir))
	}
	if errors.Is(asDamage(err), ErrDamaged) {
		err = fmt.Errorf("%w; `yoq restore` puts a backup in its place, and keeps it", asDamage(err))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", path, err), pool.Close())
	}
	return db, nil
}

func uri(path string, pragmas ...string) string {
	return (&url.URL{Scheme: "file", Path: path, RawQuery: url.Values{"_pragma": pragmas}.Encode()}).String()
}

// connect opens a file as it is, with no migration.
func connect(path string, pragmas ...string) (*sql.DB, error) {
	pool, err := sql.Open("sqlite", uri(path, pragmas...)+"&_txlock=immediate")
	if err == nil {
		pool.SetMaxOpenConns(1)
	}
	return pool, err
}

// Close folds the log into the database, which waits for the disk. A command
// that is about to exit has no need to.
func (db *DB) Close() error { return db.sql.Close() }

func (db *DB) transact(ctx context.Context, change func(*sql.Tx) error) error {
	commit := (*sql.Tx).Commit
	if db.replicator != nil { // What has been replicated must not then be rolled back.
		ctx, commit = context.WithoutCancel(ctx), db.commitReplica
	}
	tx, err := db.sql.BeginTx(ctx, nil)
	if err != nil {
		return explain(err)
	}
	if err := change(tx); err != nil {
		_ = tx.Rollback() // SQLite has done so already after some errors.
		return explain(err)
	}
	if err := commit(tx); err != nil {
		return explain(err)
	}
	db.trimLog(ctx)
	return nil
}

// Broken reports whether an error is the database's own, and no fault of what was asked.
func Broken(err error) bool {
	_, ok := errors.AsType[*sqlite.Error](err)
	return ok || errors.Is(err, ErrFull)
}

func hasCode(err error, code int) bool {
	e, ok := errors.AsType[*sqlite.Error](err)
	return ok && e.Code() == code
}

func explain(err error) error {
	if hasCode(err, sqlite3.SQLITE_FULL) || hasCode(err, sqlite3.SQLITE_IOERR_SHMSIZE) {
		return fmt.Errorf("%w; free some on the disk that holds the state directory", ErrFull)
	}
	return err
}
