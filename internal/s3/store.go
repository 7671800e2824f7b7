package s3

import (
	"database/sql"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"sync"

	"modernc.org/sqlite"

	"yoq/internal/lock"
)

const indexFile = "index.db"

// migrations[n] takes the store from version n, kept in user_version, to n+1.
// A released entry is never edited.
//
// Content is a list of parts, each in a file that never changes. An upload gathers
// content, and any number of objects may then share it. The triggers move a file
// to the garbage in the very transaction that ends its last use.
var migrations = []string{`
	CREATE TABLE buckets (
		name       TEXT PRIMARY KEY,
		created_at INTEGER NOT NULL -- all times are Unix nanoseconds
	) WITHOUT ROWID;
	CREATE TABLE objects (
		bucket      TEXT NOT NULL REFERENCES buckets,
		key         TEXT NOT NULL,
		content     TEXT NOT NULL,
		size        INTEGER NOT NULL,
		etag        TEXT NOT NULL,
		checksum    TEXT NOT NULL,
		modified_at INTEGER NOT NULL,
		metadata    TEXT NOT NULL,
		UNIQUE (bucket, key)
	);
	CREATE INDEX objects_by_content ON objects (content);
	CREATE TABLE uploads (
		bucket        TEXT NOT NULL REFERENCES buckets ON DELETE CASCADE,
		key           TEXT NOT NULL,
		content       TEXT NOT NULL UNIQUE, -- and the upload's id
		algorithm     TEXT NOT NULL,
		checksum_type TEXT NOT NULL,
		created_at    INTEGER NOT NULL,
		metadata      TEXT NOT NULL,
		UNIQUE (bucket, key, content)
	);
	CREATE TABLE parts (
		content     TEXT NOT NULL,
		number      INTEGER NOT NULL,
		file        TEXT NOT NULL UNIQUE,
		size        INTEGER NOT NULL,
		md5         TEXT NOT NULL,
		checksum    TEXT NOT NULL,
		modified_at INTEGER NOT NULL,
		PRIMARY KEY (content, number)
	) WITHOUT ROWID;
	CREATE TABLE garbage (
		file    TEXT PRIMARY KEY,
		content TEXT NOT NULL
	) WITHOUT ROWID;

	CREATE TRIGGER object_replaced AFTER UPDATE OF content ON objects
	WHEN NOT EXISTS (SELECT 1 FROM objects WHERE content = old.content)
	BEGIN DELETE FROM parts WHERE content = old.content; END;
	CREATE TRIGGER object_deleted AFTER DELETE ON objects
	WHEN NOT EXISTS (SELECT 1 FROM objects WHERE content = old.content)
	BEGIN DELETE FROM parts WHERE content = old.content; END;
	CREATE TRIGGER upload_deleted AFTER DELETE ON uploads
	WHEN NOT EXISTS (SELECT 1 FROM objects WHERE content = old.content)
	BEGIN DELETE FROM parts WHERE content = old.content; END;
	CREATE TRIGGER part_deleted AFTER DELETE ON parts
	BEGIN INSERT INTO garbage VALUES (old.file, old.content); END;
`}

// A store is an index and the files that it names. One process has it at a time.
// The index is apart from yoq.db because each of its changes waits for the disk.
type store struct {
	db      *sql.DB
	files   files
	claim   *os.File
	writing sync.Mutex // SQLite would have writers poll for their turn.
	readers readers
	janitor janitor
}

func openStore(dir string, log *slog.Logger) (*store, error) {
	s := &store{files: files(dir)}
	if err := s.files.create(); err != nil {
		return nil, err
	}
	var err error
	if s.claim, err = lock.Table(filepath.Join(dir, "lock")).Try(0); errors.Is(err, lock.ErrHeld) {
		return nil, serviceUnavailable.errorf("another `yoq serve` has the objects of this state directory; use that one, or stop it")
	} else if err != nil {
		return nil, err
	}
	options := url.Values{"_pragma": {"busy_timeout(60000)", "foreign_keys(1)", "synchronous(full)"}}
	if s.db, err = sql.Open("sqlite", (&url.URL{Scheme: "file", Path: filepath.Join(dir, indexFile), RawQuery: options.Encode()}).String()); err != nil {
		return nil, errors.Join(err, s.claim.Close())
	}
	const connections = 4 // Each has a cache of up to 2 MB.
	s.db.SetMaxOpenConns(connections)
	s.db.SetMaxIdleConns(connections)
	if err = s.sparing(s.migrate); err == nil {
		err = s.recoverFiles()
	}
	if err != nil {
		return nil, errors.Join(err, s.db.Close(), s.claim.Close())
	}
	s.janitor.start(s, log)
	return s, nil
}

func (s *store) close() error {
	s.janitor.stop()
	return errors.Join(s.db.Close(), s.claim.Close())
}

func (s *store) migrate() error {
	var version int
	if err := s.db.QueryRow("PRAGMA user_version").Scan(&version); err != nil || version == len(migrations) {
		return err
	}
	if version > len(migrations) {
		return fmt.Errorf("its format is version %d, and this yoq knows up to %d; upgrade yoq", version, len(migrations))
	}
	if _, err := s.db.Exec("PRAGMA journal_mode = WAL"); err != nil {
		return err
	}
	return s.write(func(tx *sql.Tx) error {
		for _, migration := range migrations[version:] {
			if _, err := tx.Exec(migration); err != nil {
				return err
			}
		}
		_, err := tx.Exec(fmt.Sprintf("PRAGMA user_version = %d", len(migrations)))
		return err
	})
}

// write returns once the change would outlast a power cut.
func (s *store) write(change func(*sql.Tx) error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	defer s.janitor.wake()
	return s.transact(change)
}

// transact sees one state of the index throughout.
func (s *store) transact(do func(*sql.Tx) error) error {
	tx, err := s.db.Begin()
	if err != nil {
		return err
	}
	if err := do(tx); err != nil {
		_ = tx.Rollback() // SQLite has done so already after some errors.
		return err
	}
	return tx.Commit()
}

// erase is write for a change that frees space, and so must work on a full disk.
func (s *store) erase(change func(*sql.Tx) error) error {
	return s.sparing(func() error { return s.write(change) })
}

// sparing gives up the reserve if that is what it takes.
func (s *store) sparing(do func() error) error {
	err := do()
	if diskFull(err) {
		if err := unlessAbsent(os.Remove(s.files.reserve())); err != nil {
			return err
		}
		err = do()
	}
	return err
}

func hasCode(err error, code int) bool {
	e, ok := errors.AsType[*sqlite.Error](err)
	return ok && e.Code() == code
}

// A querier is the index, or a transaction on it.
type querier interface {
	Query(query string, args ...any) (*sql.Rows, error)
	QueryRow(query string, args ...any) *sql.Row
}

type scanner interface{ Scan(into ...any) error }

// rows runs a query, and fetches no more of its result than is asked for.
func rows[T any](q querier, scan func(scanner) (T, error), query string, args ...any) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		var none T
		result, err := q.Query(query, args...)
		if err != nil {
			yield(none, err)
			return
		}
		defer result.Close()
		for result.Next() {
			if !yield(scan(result)) {
				return
			}
		}
		if err := result.Err(); err != nil {
			yield(none, err)
		}
	}
}

func collect[T any](items iter.Seq2[T, error]) (all []T, err error) {
	for item, err := range items {
		if err != nil {
			return nil, err
		}
		all = append(all, item)
	}
	return all, nil
}

func exists(q querier, query string, args ...any) (found bool, err error) {
	err = q.QueryRow("SELECT EXISTS ("+query+")", args...).Scan(&found)
	return found, err
}
