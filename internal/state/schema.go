package state

import (
	"context"
	"database/sql"
	"fmt"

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

func newerSchema(version int) error {
	return fmt.Errorf("its schema is version %d, and this yoq knows up to %d; upgrade yoq", version, len(migrations))
}

func (db *DB) version(ctx context.Context) (version int, err error) {
	err = db.sql.QueryRowContext(ctx, "PRAGMA user_version").Scan(&version)
	if version > len(migrations) {
		err = newerSchema(version)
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
