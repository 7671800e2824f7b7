// Package state keeps what users have asked for, in SQLite: image names,
// containers, volumes, policies, sealed secrets and apps. What the kernel knows,
// such as PIDs, is not here.
//
// Any number of processes may use the database at once, and any may be killed.
// A power cut can lose the last changes, but never part of one.
package state

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"

	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"yoq/internal/lock"
)

// migrations[n] takes the schema from version n, kept in user_version, to n+1.
// A released entry is never edited.
var migrations = []string{`
	CREATE TABLE images (
		name       TEXT PRIMARY KEY, -- a full reference; the digest if untagged
		digest     TEXT NOT NULL,
		created_at INTEGER NOT NULL  -- all times are Unix nanoseconds; 0 is never
	) WITHOUT ROWID;
	CREATE TABLE containers (
		id          TEXT PRIMARY KEY,
		name        TEXT NOT NULL UNIQUE COLLATE NOCASE, -- as in DNS
		image       TEXT NOT NULL,
		config      TEXT NOT NULL,
		created_at  INTEGER NOT NULL,
		desired     TEXT NOT NULL,
		started_at  INTEGER NOT NULL,
		finished_at INTEGER NOT NULL,
		exit_code   INTEGER NOT NULL,
		oom_killed  INTEGER NOT NULL,
		restarts    INTEGER NOT NULL,
		backoff     INTEGER NOT NULL,
		settled     INTEGER NOT NULL
	);
	CREATE INDEX unsettled ON containers (id, desired) WHERE NOT settled;
	CREATE TABLE volumes (
		name       TEXT PRIMARY KEY,
		anonymous  INTEGER NOT NULL,
		labels     TEXT NOT NULL,
		created_at INTEGER NOT NULL
	) WITHOUT ROWID;
	CREATE TABLE volume_users (
		container TEXT NOT NULL REFERENCES containers ON DELETE CASCADE,
		volume    TEXT NOT NULL REFERENCES volumes,
		PRIMARY KEY (container, volume)
	) WITHOUT ROWID;
`, `
	CREATE TABLE policies (
		source     TEXT NOT NULL, -- both in lower case
		target     TEXT NOT NULL,
		action     TEXT NOT NULL,
		created_at INTEGER NOT NULL,
		PRIMARY KEY (source, target)
	) WITHOUT ROWID;
`, `
	ALTER TABLE volumes ADD COLUMN driver TEXT NOT NULL DEFAULT '{}';
	CREATE TABLE secrets (
		name       TEXT PRIMARY KEY,
		sealed     BLOB NOT NULL, -- its first byte is the format
		created_at INTEGER NOT NULL,
		updated_at INTEGER NOT NULL
	) WITHOUT ROWID;
`, `
	CREATE TABLE members (
		container TEXT PRIMARY KEY REFERENCES containers ON DELETE CASCADE,
		app       TEXT NOT NULL,
		workload  TEXT NOT NULL
	) WITHOUT ROWID;
	CREATE INDEX members_by_app ON members (app, workload);
	CREATE TABLE apps (
		name      TEXT PRIMARY KEY,
		dir       TEXT NOT NULL,
		enabled   INTEGER NOT NULL,
		monitored INTEGER NOT NULL,
		serving   TEXT NOT NULL,
		overrides TEXT NOT NULL
	) WITHOUT ROWID;
	CREATE TABLE releases (
		number        INTEGER PRIMARY KEY,
		id            TEXT NOT NULL UNIQUE,
		app           TEXT NOT NULL REFERENCES apps ON DELETE CASCADE,
		created_at    INTEGER NOT NULL,
		status        TEXT NOT NULL,
		working       INTEGER NOT NULL,
		superseded_by TEXT NOT NULL,
		checkpoint    BLOB NOT NULL,
		record        BLOB NOT NULL
	);
	CREATE INDEX working ON releases (app) WHERE working;
	CREATE TABLE holds (
		kind    TEXT NOT NULL,
		name    TEXT NOT NULL,
		app     TEXT NOT NULL REFERENCES apps ON DELETE CASCADE,
		release TEXT NOT NULL,
		PRIMARY KEY (kind, name, app)
	) WITHOUT ROWID;
	CREATE TABLE configs (
		name       TEXT NOT NULL,
		version    INTEGER NOT NULL,
		created_at INTEGER NOT NULL,
		content    BLOB, -- NULL once it is removed
		PRIMARY KEY (name, version)
	);
`, `
	CREATE TABLE credentials (
		kind       TEXT NOT NULL,
		name       TEXT NOT NULL,
		chain      TEXT NOT NULL,
		sealed     BLOB NOT NULL, -- as a secret is
		issuer     TEXT NOT NULL,
		created_at INTEGER NOT NULL,
		failures   INTEGER NOT NULL,
		failure    TEXT NOT NULL,
		PRIMARY KEY (kind, name)
	);
	CREATE TABLE orders (
		domain   TEXT PRIMARY KEY,
		app      TEXT NOT NULL,
		settings TEXT NOT NULL,
		failures INTEGER NOT NULL,
		failure  TEXT NOT NULL,
		retry_at INTEGER NOT NULL
	) WITHOUT ROWID;
	CREATE TABLE challenges (
		domain TEXT PRIMARY KEY,
		token  TEXT NOT NULL,
		answer TEXT NOT NULL
	) WITHOUT ROWID;
`, `
	CREATE TABLE tokens (
		name       TEXT PRIMARY KEY,
		digest     BLOB NOT NULL UNIQUE, -- SHA-256
		scopes     TEXT NOT NULL,
		created_at INTEGER NOT NULL,
		expires_at INTEGER NOT NULL,
		revoked    INTEGER NOT NULL
	);
	CREATE TABLE audit (
		number      INTEGER PRIMARY KEY,
		recorded_at INTEGER NOT NULL,
		actor       TEXT NOT NULL,
		action      TEXT NOT NULL,
		target      TEXT NOT NULL,
		outcome     TEXT NOT NULL,
		turn        INTEGER NOT NULL, -- counts the actor's entries
		UNIQUE (actor, turn)
	);
`, `
	CREATE TABLE alerts (
		app     TEXT NOT NULL,
		service TEXT NOT NULL,
		record  BLOB NOT NULL,
		PRIMARY KEY (app, service)
	);
`, `
	CREATE TABLE jobs (
		app      TEXT NOT NULL,
		name     TEXT NOT NULL,
		working  INTEGER NOT NULL,
		record   BLOB NOT NULL,
		progress BLOB NOT NULL,
		PRIMARY KEY (app, name)
	);
`}

// ErrNotFound reports that there is no such row.
var ErrNotFound = errors.New("not found")

// IgnoreGone passes on any error but [ErrNotFound].
func IgnoreGone(err error) error {
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}

// ErrFull reports that a change could not be stored.
var ErrFull = errors.New("no space left for the database")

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
	options := url.Values{
		"_txlock": {"immediate"},
		"_pragma": {"busy_timeout(60000)", "foreign_keys(1)", "synchronous(" + synchronous + ")", "wal_autocheckpoint(0)"},
	}
	pool, err := sql.Open("sqlite", (&url.URL{Scheme: "file", Path: path, RawQuery: options.Encode()}).String())
	if err != nil {
		return nil, err
	}
	pool.SetMaxOpenConns(1)
	db := &DB{sql: pool, path: path, reserve: reserve(path + "-reserve")}
	err = explain(db.migrate(ctx, dir))
	for errors.Is(err, ErrFull) && db.reserve.spare() {
		err = explain(db.migrate(ctx, dir))
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", path, err), pool.Close())
	}
	return db, nil
}

// Close folds the log into the database, which waits for the disk. A command
// that is about to exit has no need to.
func (db *DB) Close() error { return db.sql.Close() }

func (db *DB) version(ctx context.Context) (version int, err error) {
	err = db.sql.QueryRowContext(ctx, "PRAGMA user_version").Scan(&version)
	if version > len(migrations) {
		err = fmt.Errorf("its schema is version %d, and this yoq knows up to %d; upgrade yoq", version, len(migrations))
	}
	return version, err
}

func (db *DB) migrate(ctx context.Context, dir string) error {
	if version, err := db.version(ctx); err != nil || version == len(migrations) {
		return err
	}
	// SQLite does not wait its turn to change the journal mode.
	held, err := lock.Dir(dir)
	if err != nil {
		return err
	}
	defer held.Close()
	version, err := db.version(ctx)
	if err != nil {
		return err
	}
	if _, err := db.sql.ExecContext(ctx, "PRAGMA journal_mode = WAL"); err != nil {
		return err
	}
	return db.transact(ctx, func(tx *sql.Tx) error {
		for _, migration := range migrations[version:] {
			if _, err := tx.ExecContext(ctx, migration); err != nil {
				return err
			}
		}
		_, err := tx.ExecContext(ctx, fmt.Sprintf("PRAGMA user_version = %d", len(migrations)))
		return err
	})
}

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
	// Whoever opens the database alone reads the whole log, so it is kept short.
	// SQLite's own checkpoint would not do: it leaves emptying the log to the
	// process's next write, and a command may have none.
	if log, err := os.Stat(db.path + "-wal"); err == nil && log.Size() > maxLogSize {
		_ = db.Sync(ctx) // The change is made, and the next one tries again.
	}
	return nil
}

const maxLogSize = 384 << 10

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

// collect scans every row of a query.
func collect[T any](rows *sql.Rows, err error, scan func(*sql.Rows) (T, error)) ([]T, error) {
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var all []T
	for rows.Next() {
		one, err := scan(rows)
		if err != nil {
			return nil, err
		}
		all = append(all, one)
	}
	return all, rows.Err()
}

func scanString(rows *sql.Rows) (string, error) {
	var s string
	err := rows.Scan(&s)
	return s, err
}

// Sync returns once all changes so far would outlast a power cut.
func (db *DB) Sync(ctx context.Context) error {
	_, err := db.sql.ExecContext(ctx, "PRAGMA wal_checkpoint(TRUNCATE)")
	return explain(err)
}
