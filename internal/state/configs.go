package state

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"time"

	"yoq/internal/container"
)

// Config is one version of a config. A version that is removed leaves its row,
// with no content, so that its number never comes to mean anything else.
type Config struct {
	container.ConfigRef
	Created time.Time
	Content []byte
}

const selectConfigs = "SELECT name, version, created_at, content FROM configs c WHERE content NOTNULL "

func scanConfig(rows *sql.Rows) (Config, error) {
	var c Config
	var created int64
	err := rows.Scan(&c.Name, &c.Version, &created, &c.Content)
	c.Created = fromNanos(created)
	return c, err
}

// Config looks a version up.
func (db *DB) Config(ctx context.Context, ref container.ConfigRef) (Config, error) {
	return findConfig(ctx, db.sql, ref)
}

func findConfig(ctx context.Context, in querier, ref container.ConfigRef) (Config, error) {
	rows, err := in.QueryContext(ctx, selectConfigs+"AND name = ?1 AND ?2 IN (0, version) ORDER BY version DESC LIMIT 1", ref.Name, ref.Version)
	switch found, err := collect(rows, err, scanConfig); {
	case err != nil:
		return Config{}, err
	case len(found) > 0:
		return found[0], nil
	case ref.Version != 0:
		return Config{}, fmt.Errorf("config %s %w; `yoq config history %s` lists its versions", ref, ErrNotFound, ref.Name)
	}
	return Config{}, fmt.Errorf("config %q %w; `yoq config list` lists them, and `yoq config set %[1]s` makes it", ref.Name, ErrNotFound)
}

// Configs lists the latest version of each config, by name.
func (db *DB) Configs(ctx context.Context) ([]Config, error) {
	rows, err := db.sql.QueryContext(ctx, selectConfigs+
		"AND version = (SELECT max(version) FROM configs WHERE name = c.name AND content NOTNULL) ORDER BY name")
	return collect(rows, err, scanConfig)
}

// EachVersion visits a config's versions, newest first. It holds only one at a time.
func (db *DB) EachVersion(ctx context.Context, name string, visit func(Config)) error {
	if _, err := db.Config(ctx, container.ConfigRef{Name: name}); err != nil {
		return err
	}
	rows, err := db.sql.QueryContext(ctx, selectConfigs+"AND name = ? ORDER BY version DESC", name)
	_, err = collect(rows, err, func(rows *sql.Rows) (struct{}, error) {
		c, err := scanConfig(rows)
		visit(c)
		return struct{}{}, err
	})
	return err
}

// AddConfig stores content as a config's next version, unless its latest has that already.
func (db *DB) AddConfig(ctx context.Context, name string, content []byte) (ref container.ConfigRef, err error) {
	ref.Name = name
	err = db.synced(db.transact(ctx, func(tx *sql.Tx) error {
		latest, err := findConfig(ctx, tx, container.ConfigRef{Name: name})
		if err == nil && bytes.Equal(latest.Content, content) {
			ref = latest.ConfigRef
			return nil
		} else if err != nil && !errors.Is(err, ErrNotFound) {
			return err
		}
		return tx.QueryRowContext(ctx, `INSERT INTO configs SELECT ?1, ifnull(max(version), 0) + 1, ?2, ifnull(?3, x'')
			FROM configs WHERE name = ?1 RETURNING version`, name, time.Now().UnixNano(), content).Scan(&ref.Version)
	}))
	return ref, err
}

// DeleteConfig removes one version, or with none named all, unless a container or a release needs it.
func (db *DB) DeleteConfig(ctx context.Context, ref container.ConfigRef) error {
	return db.synced(db.transactAtAnyCost(ctx, func(tx *sql.Tx) error {
		if _, err := findConfig(ctx, tx, ref); err != nil {
			return err
		}
		rows, err := tx.QueryContext(ctx, `SELECT version FROM configs WHERE name = ? AND content NOTNULL ORDER BY version DESC`, ref.Name)
		versions, err := collect(rows, err, func(rows *sql.Rows) (n int, err error) { err = rows.Scan(&n); return })
		if err != nil {
			return err
		}
		switch ref.Version {
		case 0:
			versions = append(versions, 0)
		case versions[0]: // Those that follow the latest have it too.
			versions = []int{ref.Version, 0}
		default:
			versions = []int{ref.Version}
		}
		if err := checkConfigUnused(ctx, tx, ref, versions); err != nil {
			return err
		}
		_, err = tx.ExecContext(ctx, "UPDATE configs SET content = NULL WHERE name = ?1 AND ?2 IN (0, version)", ref.Name, ref.Version)
		return err
	}))
}

func checkConfigUnused(ctx context.Context, tx *sql.Tx, ref container.ConfigRef, versions []int) error {
	for _, version := range versions {
		rows, err := tx.QueryContext(ctx, `SELECT DISTINCT c.name FROM containers c, json_each(c.config, '$.configs') f
			WHERE f.value ->> 'name' = ? AND ifnull(f.value ->> 'version', 0) = ? ORDER BY 1`, ref.Name, version)
		users, err := collect(rows, err, scanString)
		if len(users) > 0 {
			return fmt.Errorf("config %s is %w by %s; take it out of the app first", ref, ErrInUse, strings.Join(users, ", "))
		} else if err == nil {
			err = checkUnheld(ctx, tx, HeldConfig, container.ConfigRef{Name: ref.Name, Version: version}.String(), ref.String())
		}
		if err != nil {
			return err
		}
	}
	return nil
}
