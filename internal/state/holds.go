package state

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
)

// Hold keeps something that a release needs from being removed.
type Hold struct {
	Kind HoldKind
	// Name is an image's digest, or a name.
	Name    string
	Release string
}

// HoldKind says what is held.
type HoldKind string

// The kinds.
const (
	HeldImage  HoldKind = "image"
	HeldVolume HoldKind = "volume"
	HeldSecret HoldKind = "secret"
	HeldConfig HoldKind = "config"
)

// SetHolds replaces an app's holds. Of two on one thing, the first is kept.
func (db *DB) SetHolds(ctx context.Context, app string, holds []Hold) error {
	return db.transactAtAnyCost(ctx, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "DELETE FROM holds WHERE app = ?", app)
		for _, h := range holds {
			if err == nil {
				_, err = tx.ExecContext(ctx, "INSERT OR IGNORE INTO holds VALUES (?, ?, ?, ?)", h.Kind, h.Name, app, h.Release)
			}
		}
		return err
	})
}

// CheckUnheld returns an [ErrInUse] that names the holders of a thing, which users know as shown.
func (db *DB) CheckUnheld(ctx context.Context, kind HoldKind, name, shown string) error {
	return checkUnheld(ctx, db.sql, kind, name, shown)
}

func checkUnheld(ctx context.Context, in querier, kind HoldKind, name, shown string) error {
	rows, err := in.QueryContext(ctx, "SELECT format('release %s of app %s', release, app) FROM holds WHERE kind = ? AND name = ?", kind, name)
	holders, err := collect(rows, err, scanString)
	if len(holders) > 0 {
		return fmt.Errorf("%s %s is %w by %s; an app lets go of it at `yoq down`, or after two releases without it",
			kind, shown, ErrInUse, strings.Join(holders, " and "))
	}
	return err
}
