package state

import (
	"context"
	"database/sql"
	"fmt"
	"time"
)

// Release is one apply of an app.
type Release struct {
	ID, App string
	Created time.Time
	// Record is what was asked for, as JSON. It never changes.
	Record []byte
	Progress
}

// Progress is the part of a [Release] that changes.
type Progress struct {
	Status string
	// Working says that some process should be carrying it out.
	Working      bool
	SupersededBy string
	// Checkpoint is its rollout, as JSON.
	Checkpoint []byte
}

// keptReleases bounds an app's history. The serving release and the last two
// that were completed stay, however old.
const keptReleases = 100

// AddRelease stores r in place of its app's unfinished release, and changes the app's row.
func (db *DB) AddRelease(ctx context.Context, r Release, change func(*App)) error {
	db.reserve.fill()
	return db.synced(db.transact(ctx, func(tx *sql.Tx) error {
		if err := updateApp(ctx, tx, r.App, change); err != nil {
			return err
		}
		if err := supersede(ctx, tx, r.App, r.ID); err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, "INSERT INTO releases VALUES (NULL, ?, ?, ?, ?, ?, '', ?, ?)",
			r.ID, r.App, nanos(r.Created), r.Status, r.Working, r.Checkpoint, r.Record); err != nil {
			return err
		}
		_, err := tx.ExecContext(ctx, `DELETE FROM releases WHERE app = ?1
			AND number <= (SELECT number FROM releases WHERE app = ?1 ORDER BY number DESC LIMIT 1 OFFSET ?2)
			AND number NOT IN (SELECT number FROM releases WHERE app = ?1 AND status = 'completed' ORDER BY number DESC LIMIT 2)`,
			r.App, keptReleases)
		return err
	}))
}

func supersede(ctx context.Context, tx *sql.Tx, app, by string) error {
	_, err := tx.ExecContext(ctx, `UPDATE releases SET status = 'superseded', working = 0, superseded_by = ?
		WHERE app = ? AND status IN ('pending', 'in_progress')`, by, app)
	return err
}

// DisableApp gives up an app's unfinished release, and marks it as not to run.
func (db *DB) DisableApp(ctx context.Context, app string) error {
	return db.synced(db.transactAtAnyCost(ctx, func(tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, "UPDATE apps SET enabled = 0 WHERE name = ?", app); err != nil {
			return err
		}
		return supersede(ctx, tx, app, "")
	}))
}

const selectReleases = "SELECT id, app, created_at, status, working, superseded_by, checkpoint, record FROM releases "

func scanRelease(rows *sql.Rows) (Release, error) {
	var r Release
	var created int64
	err := rows.Scan(&r.ID, &r.App, &created, &r.Status, &r.Working, &r.SupersededBy, &r.Checkpoint, &r.Record)
	r.Created = fromNanos(created)
	return r, err
}

// Releases lists the latest of an app's releases, newest first: at most limit,
// unless that is negative, and only those with a status, unless that is empty.
func (db *DB) Releases(ctx context.Context, app, status string, limit int) ([]Release, error) {
	rows, err := db.sql.QueryContext(ctx, selectReleases+"WHERE app = ?1 AND ?2 IN ('', status) ORDER BY number DESC LIMIT ?3", app, status, limit)
	return collect(rows, err, scanRelease)
}

// Release returns the one of an app's releases whose id starts so.
func (db *DB) Release(ctx context.Context, app, id string) (Release, error) {
	rows, err := db.sql.QueryContext(ctx, selectReleases+"WHERE app = ?1 AND ?2 != '' AND substr(id, 1, length(?2)) = ?2 LIMIT 2", app, id)
	switch found, err := collect(rows, err, scanRelease); {
	case err != nil:
		return Release{}, err
	case len(found) == 0:
		return Release{}, fmt.Errorf("release %q %w; `yoq history --app %s` lists them", id, ErrNotFound, app)
	case len(found) > 1:
		return Release{}, fmt.Errorf("more than one release's id starts with %s; give more of it", id)
	default:
		return found[0], nil
	}
}

// WorkingApps lists the apps that have a release under way.
func (db *DB) WorkingApps(ctx context.Context) ([]string, error) {
	rows, err := db.sql.QueryContext(ctx, "SELECT app FROM releases WHERE working")
	return collect(rows, err, scanString)
}

// UpdateRelease changes a release's progress, with no other change in between.
func (db *DB) UpdateRelease(ctx context.Context, id string, change func(*Progress) error) error {
	return db.transactAtAnyCost(ctx, func(tx *sql.Tx) error {
		var p Progress
		err := tx.QueryRowContext(ctx, "SELECT status, working, superseded_by, checkpoint FROM releases WHERE id = ?", id).
			Scan(&p.Status, &p.Working, &p.SupersededBy, &p.Checkpoint)
		if err != nil {
			return fmt.Errorf("release %s: %w", id, err)
		}
		if err := change(&p); err != nil {
			return err
		}
		_, err = tx.ExecContext(ctx, `UPDATE releases SET status = ?2, working = ?3, checkpoint = ?4
			WHERE id = ?1 AND (status, working, checkpoint) != (?2, ?3, ?4)`, id, p.Status, p.Working, p.Checkpoint)
		return err
	})
}
