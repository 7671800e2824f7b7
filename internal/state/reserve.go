package state

import (
	"context"
	"database/sql"
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// reserve is a file that only takes up room. Stopping and removing things is
// how one mends a full disk, and recording that needs a little space.
type reserve string

const (
	reserveSize = 1 << 20

	// indexSize is what SQLite's shared-memory file needs, with some to spare.
	indexSize = 64 << 10
)

// fill sets the room aside, if there is any to spare.
func (r reserve) fill() {
	f, err := os.OpenFile(string(r), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return
	}
	defer f.Close()
	had, err := f.Stat()
	if err == nil && had.Size() < reserveSize && errors.Is(unix.Fallocate(int(f.Fd()), 0, 0, reserveSize), unix.ENOSPC) {
		_ = f.Truncate(had.Size()) // It may have taken the last of the room.
	}
}

// spare gives up enough to open the database, and reports whether it had any.
// The first to open it empties the shared-memory file, and on a full disk
// another writer can take that room before SQLite has it back.
func (r reserve) spare() bool {
	had, err := os.Stat(string(r))
	return err == nil && had.Size() > 0 && os.Truncate(string(r), max(had.Size()-indexSize, 0)) == nil
}

// transactAtAnyCost is transact, but spends the reserve if the disk is full.
func (db *DB) transactAtAnyCost(ctx context.Context, change func(*sql.Tx) error) error {
	err := db.transact(ctx, change)
	if errors.Is(err, ErrFull) && os.Remove(string(db.reserve)) == nil {
		err = db.transact(ctx, change)
	}
	return err
}
