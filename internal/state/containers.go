package state

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"time"

	sqlite3 "modernc.org/sqlite/lib"

	"yoq/internal/container"
)

// Desired is what a user last asked of a container.
type Desired string

// What may be asked.
const (
	Created Desired = "created"
	Running Desired = "running"
	Stopped Desired = "stopped"
	Removed Desired = "removed"
)

// Container is a container's row.
type Container struct {
	ID, Name string
	// Image is a manifest's digest, or empty if a directory stands for it.
	Image   string
	Config  container.Config
	Created time.Time
	Desired Desired

	// The latest run. Finished is zero until its end has been recorded.
	Started, Finished time.Time
	ExitCode          int
	OOMKilled         bool

	Restarts int
	Backoff  time.Duration
}

// Unfinished reports whether the container was started and its end is not recorded.
func (c Container) Unfinished() bool { return !c.Started.IsZero() && c.Finished.IsZero() }

// settled reports whether nothing more will happen unless a user asks.
func (c Container) settled() bool {
	return c.Desired == Created || c.Desired == Stopped && !c.Unfinished() && !c.Config.AutoRemove
}

// NameTakenError reports that another container has a name.
type NameTakenError struct{ Name string }

func (e *NameTakenError) Error() string {
	return fmt.Sprintf("the name %s is taken; choose another, or run `yoq rm -f %[1]s`", e.Name)
}

// AddContainer stores c, and those of its volumes that are new.
func (db *DB) AddContainer(ctx context.Context, c Container, volumes []Volume) error {
	config, err := json.Marshal(c.Config)
	if err != nil {
		return err
	}
	db.reserve.fill()
	return db.transact(ctx, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "INSERT INTO containers VALUES (?, ?, ?, ?, ?, ?, ?, 0, 0, 0, 0, 0, ?)",
			c.ID, c.Name, c.Image, string(config), nanos(c.Created), c.Desired, nanos(c.Started), c.settled())
		if hasCode(err, sqlite3.SQLITE_CONSTRAINT_UNIQUE) {
			return &NameTakenError{c.Name}
		}
		if err != nil {
			return err
		}
		return linkContainer(ctx, tx, c, volumes)
	})
}

// linkContainer ties a new container to what it uses, in its own transaction so that no removal can race with it.
func linkContainer(ctx context.Context, tx *sql.Tx, c Container, volumes []Volume) error {
	if err := requireSecrets(ctx, tx, c.Config.Secrets); err != nil {
		return err
	}
	for _, f := range c.Config.Configs {
		if _, err := findConfig(ctx, tx, f.ConfigRef); err != nil {
			return err
		}
	}
	if role := c.Config.Role; role != nil {
		if _, err := tx.ExecContext(ctx, "INSERT INTO members VALUES (?, ?, ?)", c.ID, role.App, role.Name); err != nil {
			return err
		}
	}
	for _, v := range volumes {
		if err := addVolume(ctx, tx, v); err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, "INSERT OR IGNORE INTO volume_users VALUES (?, ?)", c.ID, v.Name); err != nil {
			return err
		}
	}
	return nil
}

// UpdateContainer stores what is desired of c, and its latest run.
func (db *DB) UpdateContainer(ctx context.Context, c Container) error {
	return db.transactAtAnyCost(ctx, statement(ctx, `UPDATE containers SET desired = ?, started_at = ?, finished_at = ?,
			exit_code = ?, oom_killed = ?, restarts = ?, backoff = ?, settled = ? WHERE id = ?`,
		c.Desired, nanos(c.Started), nanos(c.Finished), c.ExitCode, c.OOMKilled, c.Restarts, c.Backoff, c.settled(), c.ID))
}

// RenameContainer gives a container another name.
func (db *DB) RenameContainer(ctx context.Context, id, name string) error {
	err := db.transact(ctx, statement(ctx, "UPDATE containers SET name = ? WHERE id = ?", name, id))
	if hasCode(err, sqlite3.SQLITE_CONSTRAINT_UNIQUE) {
		return &NameTakenError{name}
	}
	return err
}

// DeleteContainer forgets a container.
func (db *DB) DeleteContainer(ctx context.Context, id string) error {
	return db.transactAtAnyCost(ctx, statement(ctx, "DELETE FROM containers WHERE id = ?", id))
}

const selectContainers = `SELECT id, name, image, config, created_at, desired,
	started_at, finished_at, exit_code, oom_killed, restarts, backoff FROM containers `

func scanContainer(rows *sql.Rows) (Container, error) {
	var c Container
	var config []byte
	var created, started, finished int64
	err := rows.Scan(&c.ID, &c.Name, &c.Image, &config, &created, &c.Desired,
		&started, &finished, &c.ExitCode, &c.OOMKilled, &c.Restarts, &c.Backoff)
	if err != nil {
		return c, err
	}
	c.Created, c.Started, c.Finished = fromNanos(created), fromNanos(started), fromNanos(finished)
	err = json.Unmarshal(config, &c.Config)
	return c, err
}

// Containers lists all containers, newest first.
func (db *DB) Containers(ctx context.Context) ([]Container, error) {
	rows, err := db.sql.QueryContext(ctx, selectContainers+"ORDER BY created_at DESC")
	return collect(rows, err, scanContainer)
}

// Container returns the container with exactly this id.
func (db *DB) Container(ctx context.Context, id string) (Container, error) {
	rows, err := db.sql.QueryContext(ctx, selectContainers+"WHERE id = ?", id)
	found, err := collect(rows, err, scanContainer)
	if err != nil {
		return Container{}, err
	}
	if len(found) == 0 {
		return Container{}, fmt.Errorf("container %s: %w", id, ErrNotFound)
	}
	return found[0], nil
}

// FindContainer returns the container that ref names: by id, by name, or by
// the start of its id, in that order. Docker writes a name after a slash.
func (db *DB) FindContainer(ctx context.Context, ref string) (Container, error) {
	for _, match := range []string{"id = ?1", "name = ltrim(?1, '/')", "?1 != '' AND substr(id, 1, length(?1)) = ?1"} {
		rows, err := db.sql.QueryContext(ctx, selectContainers+"WHERE "+match+" LIMIT 2", ref)
		switch found, err := collect(rows, err, scanContainer); {
		case err != nil:
			return Container{}, err
		case len(found) == 1:
			return found[0], nil
		case len(found) > 1:
			return Container{}, fmt.Errorf("more than one container's id starts with %s; give more of it", ref)
		}
	}
	return Container{}, fmt.Errorf("container %q %w; `yoq ps -a` lists them", ref, ErrNotFound)
}

// Unsettled says what is desired of each container that runs, or is due to be
// restarted or removed. It reads only an index, however many others there are.
func (db *DB) Unsettled(ctx context.Context) (map[string]Desired, error) {
	unsettled := map[string]Desired{}
	rows, err := db.sql.QueryContext(ctx, "SELECT id, desired FROM containers WHERE NOT settled")
	_, err = collect(rows, err, func(rows *sql.Rows) (string, error) {
		var id string
		var desired Desired
		err := rows.Scan(&id, &desired)
		unsettled[id] = desired
		return id, err
	})
	return unsettled, err
}

// Members lists the containers of one app, or if that is empty of all, newest
// first. A workload narrows the list to its own.
func (db *DB) Members(ctx context.Context, app, workload string) ([]Container, error) {
	match := "app = ?1 AND workload = ?2"
	if workload == "" {
		match = "?1 IN ('', app) AND ?2 = ''"
	}
	rows, err := db.sql.QueryContext(ctx, selectContainers+"JOIN members ON container = id WHERE "+match+" ORDER BY created_at DESC", app, workload)
	return collect(rows, err, scanContainer)
}

// UpdateRole stores a container's role.
func (db *DB) UpdateRole(ctx context.Context, id string, role container.Role) error {
	return updateConfig(ctx, db, id, "$.role", role)
}

// UpdateBox replaces that part of a container's configuration.
func (db *DB) UpdateBox(ctx context.Context, id string, box container.Box) error {
	return updateConfig(ctx, db, id, "$.box", box)
}

func updateConfig[T container.Role | container.Box](ctx context.Context, db *DB, id, path string, part T) error {
	text, err := json.Marshal(part)
	if err != nil {
		return err
	}
	return db.transactAtAnyCost(ctx, statement(ctx,
		"UPDATE containers SET config = json_set(config, ?, json(?)) WHERE id = ?", path, string(text), id))
}
