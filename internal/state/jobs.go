package state

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
)

// Job is a training job that has been started.
type Job struct {
	App, Name string
	// Working is set while it needs looking after.
	Working bool
	// Record is written once for each start, and Progress at each change.
	Record, Progress []byte
}

func scanJob(rows *sql.Rows) (j Job, err error) {
	err = rows.Scan(&j.App, &j.Name, &j.Working, &j.Record, &j.Progress)
	return j, err
}

// Jobs lists those of an app or, if that is empty, those of all apps that are working.
func (db *DB) Jobs(ctx context.Context, app string) ([]Job, error) {
	rows, err := db.sql.QueryContext(ctx, "SELECT * FROM jobs WHERE app = ?1 OR ?1 = '' AND working ORDER BY app, name", app)
	return collect(rows, err, scanJob)
}

// Job looks one up.
func (db *DB) Job(ctx context.Context, app, name string) (Job, error) {
	return findJob(ctx, db.sql, app, name)
}

func findJob(ctx context.Context, in querier, app, name string) (Job, error) {
	rows, err := in.QueryContext(ctx, "SELECT * FROM jobs WHERE app = ? AND name = ?", app, name)
	found, err := collect(rows, err, scanJob)
	if err != nil {
		return Job{}, err
	} else if len(found) == 0 {
		return Job{App: app, Name: name}, fmt.Errorf("training job %.80q of app %.80q %w; `yoq train start` starts one", name, app, ErrNotFound)
	}
	return found[0], nil
}

// UpdateJob changes a job unless change fails. That is given one with no record if there is none.
func (db *DB) UpdateJob(ctx context.Context, app, name string, change func(*Job) error) error {
	return db.synced(db.transactAtAnyCost(ctx, func(tx *sql.Tx) error {
		j, err := findJob(ctx, tx, app, name)
		if err == nil || errors.Is(err, ErrNotFound) {
			err = change(&j)
		}
		if err == nil {
			_, err = tx.ExecContext(ctx, `INSERT INTO jobs VALUES (?1, ?2, ?3, ?4, ?5)
				ON CONFLICT DO UPDATE SET working = ?3, record = ?4, progress = ?5`,
				app, name, j.Working, j.Record, j.Progress)
		}
		return err
	}))
}

// DeleteJobs forgets an app's.
func (db *DB) DeleteJobs(ctx context.Context, app string) error {
	return db.transactAtAnyCost(ctx, statement(ctx, "DELETE FROM jobs WHERE app = ?", app))
}
