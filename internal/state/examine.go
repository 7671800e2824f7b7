package state

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

// ErrDamaged reports that a file fails SQLite's own checks.
var ErrDamaged = errors.New("the database is damaged")

// ErrForeign reports that a database is some other program's.
var ErrForeign = errors.New("it is an SQLite database, but not one of yoq's")

// pageSize is SQLite's default. That of a database with a log cannot be changed.
const pageSize = 4096

// Adopt is [Open] for a private copy of a database from elsewhere. It first
// checks the pages, the schema and the references between rows.
func Adopt(ctx context.Context, dir string) (*DB, error) {
	path := filepath.Join(dir, File)
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	pool, err := connect(path, "trusted_schema(0)", "cell_size_check(1)")
	if err != nil {
		return nil, err
	}
	if err := errors.Join(asDamage(examine(ctx, pool, info.Size())), pool.Close()); err != nil {
		return nil, err
	}
	return Open(ctx, dir)
}

func examine(ctx context.Context, pool *sql.DB, size int64) error {
	var version int
	var page int64
	if err := pool.QueryRowContext(ctx, "SELECT * FROM pragma_user_version, pragma_page_size").Scan(&version, &page); err != nil {
		return err
	}
	if size%page != 0 { // SQLite would read the rest as zeros.
		return fmt.Errorf("%w: it ends within a page", ErrDamaged)
	}
	if err := checkSchema(ctx, pool, version); err != nil {
		return err
	}
	if err := checkPages(ctx, pool); err != nil {
		return err
	}
	rows, err := pool.QueryContext(ctx, `SELECT "table" FROM pragma_foreign_key_check LIMIT 1`)
	if tables, err := collect(rows, err, scanString); err != nil {
		return err
	} else if len(tables) > 0 {
		return fmt.Errorf("%w: a row of %s refers to one that is missing", ErrDamaged, tables[0])
	}
	if page != pageSize {
		_, err = pool.ExecContext(ctx, fmt.Sprintf("PRAGMA journal_mode = DELETE; PRAGMA page_size = %d; VACUUM", pageSize))
	}
	if err == nil {
		_, err = pool.ExecContext(ctx, "PRAGMA journal_mode = WAL")
	}
	return err
}

func checkPages(ctx context.Context, pool *sql.DB) error {
	var verdict string
	err := pool.QueryRowContext(ctx, "PRAGMA integrity_check(1)").Scan(&verdict)
	if err == nil && verdict != "ok" {
		return fmt.Errorf("%w: %s", ErrDamaged, verdict[strings.LastIndexByte(verdict, '\n')+1:])
	}
	return asDamage(err)
}

func asDamage(err error) error {
	if e, ok := errors.AsType[*sqlite.Error](err); ok && slices.Contains([]int{sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB}, e.Code()&0xff) {
		return fmt.Errorf("%w: %s", ErrDamaged, e.Error())
	}
	return err
}

// checkSchema compares a schema with what the migrations make, up to its version.
func checkSchema(ctx context.Context, pool *sql.DB, version int) error {
	has, err := outline(ctx, pool)
	if err != nil {
		return err
	}
	ours := slices.ContainsFunc(has, func(entry string) bool { return strings.HasPrefix(entry, "table volume_users ") })
	switch {
	case !ours || version < 1:
		return ErrForeign
	case version > len(migrations):
		return newerSchema(version)
	}
	model, err := sql.Open("sqlite", ":memory:")
	if err != nil {
		return err
	}
	defer model.Close()
	model.SetMaxOpenConns(1) // Each would have a database of its own.
	if _, err := model.ExecContext(ctx, strings.Join(migrations[:version], ";")); err != nil {
		return err
	}
	wants, err := outline(ctx, model)
	if err != nil {
		return err
	}
	for _, entry := range slices.Concat(wants, has) {
		if !slices.Contains(has, entry) || !slices.Contains(wants, entry) {
			what, _, _ := strings.Cut(entry, " (")
			return fmt.Errorf("%w: %s is not as in schema %d", ErrDamaged, what, version)
		}
	}
	return nil
}

// outline lists a schema's objects, and the tables' columns. It leaves out their
// text, which is SQLite's to word after an ALTER TABLE.
func outline(ctx context.Context, pool *sql.DB) ([]string, error) {
	rows, err := pool.QueryContext(ctx, `SELECT format('%s %s (%s)', type, name, CASE
		WHEN type = 'table' AND rootpage THEN (SELECT group_concat(format('%s %s %d %d', name, type, "notnull", pk)) FROM pragma_table_info(s.name))
		ELSE tbl_name END) FROM sqlite_schema s WHERE name NOT GLOB 'sqlite_stat*'`)
	return collect(rows, err, scanString)
}

// Check returns an [ErrDamaged] if the database in dir is. Having none is no error.
func Check(ctx context.Context, dir string) error {
	path := filepath.Join(dir, File)
	if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
		return nil
	}
	// Read-only, or closing it would fold the log into a file that may be damaged.
	pool, err := sql.Open("sqlite", uri(path, patient)+"&mode=ro")
	if err != nil {
		return err
	}
	defer pool.Close()
	return checkPages(ctx, pool)
}

// Retire moves the database in dir, with its log, to another directory on the
// same file system. No process may have it open, not even this one.
func Retire(dir, to string) error {
	path := filepath.Join(dir, File)
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	user := unix.Flock_t{Type: unix.F_WRLCK} // A connection keeps a read lock for as long as it is open.
	if err := unix.FcntlFlock(f.Fd(), unix.F_GETLK, &user); err != nil {
		return &os.PathError{Op: "lock", Path: path, Err: err}
	} else if user.Type != unix.F_UNLCK {
		return fmt.Errorf("process %d has it open; end that first", user.Pid)
	}
	// The log stays too, so that no kill parts the two. SQLite deletes one that has no database.
	if err := os.Link(path+"-wal", filepath.Join(to, File+"-wal")); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return os.Rename(path, filepath.Join(to, File))
}
