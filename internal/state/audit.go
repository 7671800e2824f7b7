package state

import (
	"context"
	"database/sql"
	"time"
)

// An AuditEntry says who tried to change what.
type AuditEntry struct {
	Time                           time.Time
	Actor, Action, Target, Outcome string
}

// auditKept is how many entries are kept for each actor, so that none can push another's out.
const auditKept = 5000

// Audit adds an entry, and drops its actor's oldest if there are too many.
func (db *DB) Audit(ctx context.Context, e AuditEntry) error {
	return db.transact(ctx, statement(ctx, `
			INSERT INTO audit VALUES (NULL, ?1, ?2, ?3, ?4, ?5, 1 + ifnull((SELECT max(turn) FROM audit WHERE actor = ?2), 0));
			DELETE FROM audit WHERE actor = ?2 AND turn <= (SELECT max(turn) FROM audit WHERE actor = ?2) - ?6`,
		e.Time.UnixNano(), e.Actor, e.Action, e.Target, e.Outcome, auditKept))
}

// AuditLog returns the latest entries, newest first.
func (db *DB) AuditLog(ctx context.Context, limit int) ([]AuditEntry, error) {
	rows, err := db.sql.QueryContext(ctx, "SELECT recorded_at, actor, action, target, outcome FROM audit ORDER BY number DESC LIMIT ?", limit)
	return collect(rows, err, func(rows *sql.Rows) (e AuditEntry, err error) {
		var at int64
		err = rows.Scan(&at, &e.Actor, &e.Action, &e.Target, &e.Outcome)
		e.Time = time.Unix(0, at)
		return e, err
	})
}
