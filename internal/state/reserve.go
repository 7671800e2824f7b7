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

const reserveSize = 1 << 20

// fill sets the room aside, if there is any to spare.
func (r reserve) fill() {
	f, err := os.OpenFile(string(r), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return
	}
	defer f.Close()
	if errors.Is(unix.Fallocate(int(f.Fd()), 0, 0, reserveSize), unix.ENOSPC) {
		_ = os.Remove(string(r))
	}
}

// transactAtAnyCost is transact, but spends the reserve if the disk is full.
func (db *DB) transactAtAnyCost(ctx context.Context, change func(*sql.Tx) error) error {
	err := db.transact(ctx, change)
	if errors.Is(err, ErrFull) && os.Remove(string(db.reserve)) == nil {
		err = db.transact(ctx, change)
	}
	return err
}
