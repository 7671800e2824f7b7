package state

import (
	"context"
	"errors"
	"os"

	"yoq/internal/atomicfile"
)

const maxLogSize = 384 << 10

// trimLog keeps the write-ahead log short, since whoever opens the database
// alone reads all of it. SQLite's own checkpoint would not do: it leaves emptying
// the log to the process's next write, and a command may have none.
func (db *DB) trimLog(ctx context.Context) {
	if log, err := os.Stat(db.path + "-wal"); err == nil && log.Size() > maxLogSize {
		_, _ = db.emptyLog(ctx) // The next change tries again.
	}
}

// emptyLog folds the log into the database and syncs that, unless another
// process is in the way. It waits only briefly, as it keeps all writers out meanwhile.
func (db *DB) emptyLog(ctx context.Context) (emptied bool, err error) {
	conn, err := db.sql.Conn(ctx)
	if err != nil {
		return false, err
	}
	defer conn.Close()
	ctx = context.WithoutCancel(ctx) // The connection must get its patience back.
	if _, err := conn.ExecContext(ctx, "PRAGMA busy_timeout(100)"); err != nil {
		return false, err
	}
	var busy bool
	err = conn.QueryRowContext(ctx, "PRAGMA wal_checkpoint(TRUNCATE)").Scan(&busy, new(int), new(int))
	_, resetErr := conn.ExecContext(ctx, "PRAGMA "+patient)
	return err == nil && !busy, errors.Join(explain(err), resetErr)
}

// Sync returns once all changes so far would outlast a power cut.
func (db *DB) Sync() error {
	if db.replicator != nil { // It has synced them, and the view is made anew at each start.
		return nil
	}
	// SQLite keeps no lock on this file, so closing it drops none.
	return atomicfile.Sync(db.path + "-wal")
}

// synced ends a change that a user relies on once the command has returned.
func (db *DB) synced(err error) error {
	if err != nil {
		return err
	}
	return db.Sync()
}
