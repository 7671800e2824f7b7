package state

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"time"

	"yoq/internal/container"
)

func noSecret(name string) error {
	return fmt.Errorf("secret %q %w; `yoq secret list` lists them, and `yoq secret set %s` makes it", name, ErrNotFound, name)
}

// PutSecret stores a sealed value, in place of any by that name.
func (db *DB) PutSecret(ctx context.Context, name string, sealed []byte) error {
	return db.synced(db.transact(ctx, statement(ctx, `INSERT INTO secrets VALUES (?1, ?2, ?3, ?3)
			ON CONFLICT DO UPDATE SET sealed = ?2, updated_at = ?3`, name, sealed, time.Now().UnixNano())))
}

// Secret returns a sealed value.
func (db *DB) Secret(ctx context.Context, name string) (sealed []byte, err error) {
	err = db.sql.QueryRowContext(ctx, "SELECT sealed FROM secrets WHERE name = ?", name).Scan(&sealed)
	if errors.Is(err, sql.ErrNoRows) {
		return nil, noSecret(name)
	}
	return sealed, err
}

// SecretNames lists the secrets in order.
func (db *DB) SecretNames(ctx context.Context) ([]string, error) {
	rows, err := db.sql.QueryContext(ctx, "SELECT name FROM secrets ORDER BY name")
	return collect(rows, err, scanString)
}

// DeleteSecret forgets a secret that no container has.
func (db *DB) DeleteSecret(ctx context.Context, name string) error {
	return db.synced(db.transactAtAnyCost(ctx, func(tx *sql.Tx) error {
		rows, err := tx.QueryContext(ctx, `SELECT DISTINCT c.name FROM containers c, json_each(c.config, '$.secrets') s
			WHERE s.value ->> 'name' = ? ORDER BY 1`, name)
		users, err := collect(rows, err, scanString)
		if err != nil {
			return err
		}
		if len(users) > 0 {
			return fmt.Errorf("secret %s is %w by %s; remove that container first", name, ErrInUse, strings.Join(users, ", "))
		}
		if err := checkUnheld(ctx, tx, HeldSecret, name, name); err != nil {
			return err
		}
		err = tx.QueryRowContext(ctx, "DELETE FROM secrets WHERE name = ? RETURNING name", name).Scan(new(string))
		if errors.Is(err, sql.ErrNoRows) {
			return fmt.Errorf("secret %q %w; `yoq secret list` lists them", name, ErrNotFound)
		}
		return err
	}))
}

func requireSecrets(ctx context.Context, tx *sql.Tx, secrets []container.Secret) error {
	for _, s := range secrets {
		err := tx.QueryRowContext(ctx, "SELECT name FROM secrets WHERE name = ?", s.Name).Scan(new(string))
		if errors.Is(err, sql.ErrNoRows) {
			return noSecret(s.Name)
		} else if err != nil {
			return err
		}
	}
	return nil
}
