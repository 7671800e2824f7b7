package state

import (
	"context"
	"database/sql"
)

// Ledger is what is kept of a service's alerts while one is raised, or a
// notice is undelivered. It outlives its app until those are seen to.
type Ledger struct {
	App, Service string
	Record       []byte
}

// Ledgers lists those of all apps.
func (db *DB) Ledgers(ctx context.Context) ([]Ledger, error) {
	rows, err := db.sql.QueryContext(ctx, "SELECT app, service, record FROM alerts ORDER BY app, service")
	return collect(rows, err, func(rows *sql.Rows) (l Ledger, err error) {
		err = rows.Scan(&l.App, &l.Service, &l.Record)
		return l, err
	})
}

// SetLedger stores l, or deletes it if it has no record.
func (db *DB) SetLedger(ctx context.Context, l Ledger) error {
	return db.transact(ctx, func(tx *sql.Tx) (err error) {
		if l.Record == nil {
			_, err = tx.ExecContext(ctx, "DELETE FROM alerts WHERE app = ? AND service = ?", l.App, l.Service)
		} else {
			_, err = tx.ExecContext(ctx, "INSERT OR REPLACE INTO alerts VALUES (?, ?, ?)", l.App, l.Service, l.Record)
		}
		return err
	})
}
