package state

import (
	"context"
	"database/sql"
	"errors"
	"time"
)

// Order is a standing request to an ACME server for a domain's certificate.
type Order struct {
	Domain string
	// App asks for it, or else `yoq cert provision` did.
	App string
	// Settings is JSON.
	Settings string
	// Failures counts those in a row, and Failure is the latest's cause. The next attempt waits for Retry.
	Failures int
	Failure  string
	Retry    time.Time
}

// An order stands unless its app is stopped, or has just been restored from a backup.
const standingOrders = "orders WHERE (app = '' OR app IN (SELECT name FROM apps WHERE enabled AND monitored))"

// Orders lists those that stand, by domain.
func (db *DB) Orders(ctx context.Context) ([]Order, error) {
	rows, err := db.sql.QueryContext(ctx, "SELECT domain, app, settings, failures, failure, retry_at FROM "+standingOrders+" ORDER BY domain")
	return collect(rows, err, func(rows *sql.Rows) (o Order, err error) {
		var retry int64
		err = rows.Scan(&o.Domain, &o.App, &o.Settings, &o.Failures, &o.Failure, &retry)
		o.Retry = time.Unix(0, retry)
		return o, err
	})
}

// PutOrder stores an order's domain, app and settings, unless another app's
// stands. Only new settings end a back-off.
func (db *DB) PutOrder(ctx context.Context, o Order) error {
	return db.synced(db.transact(ctx, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "DELETE FROM orders WHERE domain = ?1 AND settings != ?3 AND NOT "+takenFrom, o.Domain, o.App, o.Settings)
		if err == nil {
			_, err = tx.ExecContext(ctx, "INSERT INTO orders VALUES (?1, ?2, ?3, 0, '', 0) ON CONFLICT DO UPDATE SET app = ?2 WHERE NOT "+takenFrom,
				o.Domain, o.App, o.Settings)
		}
		return err
	}))
}

const takenFrom = "(app != ?2 AND app IN (SELECT name FROM apps WHERE enabled))"

// DeleteOrder forgets a domain's order, if that app has it.
func (db *DB) DeleteOrder(ctx context.Context, domain, app string) error {
	return db.transactAtAnyCost(ctx, statement(ctx, "DELETE FROM orders WHERE domain = ? AND app = ?", domain, app))
}

// NoteAttempt stores how an order fares, unless its settings have changed.
func (db *DB) NoteAttempt(ctx context.Context, o Order) error {
	return db.transactAtAnyCost(ctx, statement(ctx,
		"UPDATE orders SET failures = ?, failure = ?, retry_at = ? WHERE domain = ? AND settings = ?",
		o.Failures, o.Failure, o.Retry.UnixNano(), o.Domain, o.Settings))
}

// PutChallenge stores the answer to a domain's HTTP-01 challenge, in place of its last. An empty token withdraws it.
func (db *DB) PutChallenge(ctx context.Context, domain, token, answer string) error {
	return db.transact(ctx, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "DELETE FROM challenges WHERE domain = ?", domain)
		if err == nil && token != "" {
			_, err = tx.ExecContext(ctx, "INSERT INTO challenges VALUES (?, ?, ?)", domain, token, answer)
		}
		return err
	})
}

// Challenges lists those under way by domain, each as its token and its answer.
func (db *DB) Challenges(ctx context.Context) (map[string][2]string, error) {
	all := map[string][2]string{}
	rows, err := db.sql.QueryContext(ctx, "SELECT domain, token, answer FROM challenges")
	_, err = collect(rows, err, func(rows *sql.Rows) (domain string, err error) {
		var c [2]string
		err = rows.Scan(&domain, &c[0], &c[1])
		all[domain] = c
		return domain, err
	})
	return all, err
}

// Challenge returns the answer for a token.
func (db *DB) Challenge(ctx context.Context, token string) (answer string, err error) {
	err = db.sql.QueryRowContext(ctx, "SELECT answer FROM challenges WHERE token = ?", token).Scan(&answer)
	if errors.Is(err, sql.ErrNoRows) {
		err = ErrNotFound
	}
	return answer, err
}
