package state

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"yoq/storage"
)

// Volume is a volume's row.
type Volume struct {
	Name string
	// Anonymous is set if yoq chose the name. It may go with its container.
	Anonymous bool
	// Spec is read in its normal form.
	Spec    storage.Spec
	Labels  map[string]string
	Created time.Time
	// Users names the containers that mount it. It is not stored with the row.
	Users []string
}

func addVolume(ctx context.Context, tx *sql.Tx, v Volume) error {
	labels, err := json.Marshal(v.Labels)
	if err == nil {
		_, err = tx.ExecContext(ctx, "INSERT OR IGNORE INTO volumes (name, anonymous, labels, created_at) VALUES (?, ?, ?, ?)",
			v.Name, v.Anonymous, string(labels), time.Now().UnixNano())
	}
	return err
}

// AddVolume stores v as a local volume, unless its name is there already.
func (db *DB) AddVolume(ctx context.Context, v Volume) error {
	return db.synced(db.transact(ctx, func(tx *sql.Tx) error { return addVolume(ctx, tx, v) }))
}

// PutVolume stores a named volume. Of one that is there already it changes only the spec.
func (db *DB) PutVolume(ctx context.Context, v Volume) error {
	spec, err := json.Marshal(v.Spec)
	if err != nil {
		return err
	}
	return db.synced(db.transact(ctx, func(tx *sql.Tx) error {
		err := addVolume(ctx, tx, v)
		if err == nil {
			_, err = tx.ExecContext(ctx, "UPDATE volumes SET driver = ? WHERE name = ?", string(spec), v.Name)
		}
		return err
	}))
}

const selectVolumes = `SELECT name, anonymous, driver, labels, created_at, (
	SELECT json_group_array(c.name) FROM volume_users u JOIN containers c ON c.id = u.container WHERE u.volume = volumes.name
) FROM volumes `

func scanVolume(rows *sql.Rows) (Volume, error) {
	var v Volume
	var spec, labels, users []byte
	var created int64
	if err := rows.Scan(&v.Name, &v.Anonymous, &spec, &labels, &created, &users); err != nil {
		return v, err
	}
	err := errors.Join(json.Unmarshal(spec, &v.Spec), json.Unmarshal(labels, &v.Labels), json.Unmarshal(users, &v.Users))
	v.Spec, v.Created = v.Spec.Normal(), fromNanos(created)
	return v, err
}

// Volumes lists all volumes by name.
func (db *DB) Volumes(ctx context.Context) ([]Volume, error) {
	rows, err := db.sql.QueryContext(ctx, selectVolumes+"ORDER BY name")
	return collect(rows, err, scanVolume)
}

func oneVolume(name string, rows *sql.Rows, err error) (Volume, error) {
	found, err := collect(rows, err, scanVolume)
	if err != nil {
		return Volume{}, err
	}
	if len(found) == 0 {
		return Volume{}, fmt.Errorf("volume %q %w; `yoq volume ls` lists them", name, ErrNotFound)
	}
	return found[0], nil
}

// Volume looks a volume up.
func (db *DB) Volume(ctx context.Context, name string) (Volume, error) {
	rows, err := db.sql.QueryContext(ctx, selectVolumes+"WHERE name = ?", name)
	return oneVolume(name, rows, err)
}

// DeleteVolume forgets a volume that no container has. It calls discard, to
// move the data aside, while no container can take the volume up.
func (db *DB) DeleteVolume(ctx context.Context, name string, discard func() error) error {
	return db.synced(db.transactAtAnyCost(ctx, func(tx *sql.Tx) error {
		rows, err := tx.QueryContext(ctx, selectVolumes+"WHERE name = ?", name)
		v, err := oneVolume(name, rows, err)
		if err != nil {
			return err
		}
		if len(v.Users) > 0 {
			return fmt.Errorf("volume %s is %w by %s; remove that container first", name, ErrInUse, strings.Join(v.Users, ", "))
		}
		if err := checkUnheld(ctx, tx, HeldVolume, name, name); err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, "DELETE FROM volumes WHERE name = ?", name); err != nil {
			return err
		}
		return discard()
	}))
}
