package state

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
)

// App is an app's row.
type App struct {
	Name string
	// Dir is where it was last applied from.
	Dir string
	// Enabled says that it is to run, and Monitored that it then has probes or crons.
	Enabled, Monitored bool
	// Serving is the last release that was completed since it was down, if any.
	Serving   string
	Overrides map[string]Override // by service
}

// Override is what an operator has asked of a service, apart from any release.
type Override struct {
	Disabled bool `json:"disabled,omitempty"`
	Paused   bool `json:"paused,omitempty"`
	// Scale holds for as long as releases ask for From replicas.
	Scale *int `json:"scale,omitempty"`
	From  int  `json:"from,omitempty"`
}

const selectApps = "SELECT name, dir, enabled, monitored, serving, overrides FROM apps "

func scanApp(rows *sql.Rows) (App, error) {
	var a App
	var overrides []byte
	if err := rows.Scan(&a.Name, &a.Dir, &a.Enabled, &a.Monitored, &a.Serving, &overrides); err != nil {
		return a, err
	}
	err := json.Unmarshal(overrides, &a.Overrides)
	return a, err
}

// Apps lists all apps by name.
func (db *DB) Apps(ctx context.Context) ([]App, error) {
	rows, err := db.sql.QueryContext(ctx, selectApps+"ORDER BY name")
	return collect(rows, err, scanApp)
}

// App looks an app up. With [ErrNotFound] it returns the row of a new one.
func (db *DB) App(ctx context.Context, name string) (App, error) { return findApp(ctx, db.sql, name) }

func findApp(ctx context.Context, in querier, name string) (App, error) {
	rows, err := in.QueryContext(ctx, selectApps+"WHERE name = ?", name)
	found, err := collect(rows, err, scanApp)
	if err != nil {
		return App{}, err
	}
	if len(found) == 0 {
		return App{Name: name, Overrides: map[string]Override{}}, fmt.Errorf("app %q %w; `yoq apps` lists them, and `yoq up` starts one", name, ErrNotFound)
	}
	return found[0], nil
}

// UpdateApp changes an app's row, which it makes if there is none.
func (db *DB) UpdateApp(ctx context.Context, name string, change func(*App)) error {
	return db.synced(db.transactAtAnyCost(ctx, func(tx *sql.Tx) error { return updateApp(ctx, tx, name, change) }))
}

func updateApp(ctx context.Context, tx *sql.Tx, name string, change func(*App)) error {
	a, err := findApp(ctx, tx, name)
	if err != nil && !errors.Is(err, ErrNotFound) {
		return err
	}
	change(&a)
	overrides, err := json.Marshal(a.Overrides)
	if err == nil {
		_, err = tx.ExecContext(ctx, `INSERT INTO apps VALUES (?1, ?2, ?3, ?4, ?5, ?6)
			ON CONFLICT DO UPDATE SET dir = ?2, enabled = ?3, monitored = ?4, serving = ?5, overrides = ?6`,
			name, a.Dir, a.Enabled, a.Monitored, a.Serving, string(overrides))
	}
	return err
}

// DeleteApp forgets an app and its releases.
func (db *DB) DeleteApp(ctx context.Context, name string) error {
	return db.synced(db.transactAtAnyCost(ctx, statement(ctx, "DELETE FROM apps WHERE name = ?", name)))
}

// NeedsMonitor reports whether there are probes, crons, releases, jobs, alerts or certificates to look after.
func (db *DB) NeedsMonitor(ctx context.Context) (needed bool, err error) {
	err = db.sql.QueryRowContext(ctx, `SELECT EXISTS (SELECT 1 FROM apps WHERE enabled AND monitored)
		OR EXISTS (SELECT 1 FROM releases WHERE working)
		OR EXISTS (SELECT 1 FROM jobs WHERE working)
		OR EXISTS (SELECT 1 FROM alerts)
		OR EXISTS (SELECT 1 FROM orders WHERE app = '')`).Scan(&needed)
	return needed, err
}
