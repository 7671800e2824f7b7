package state

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"time"

	"yoq/network"
)

// maxTargets bounds the rules of one source.
const maxTargets = 4096

// Policy is a rule for every container that has the name, or is in the service, Source.
type Policy struct {
	Source string
	network.Rule
	Created time.Time
}

// SetPolicy stores p, in place of any rule for the same source and target.
func (db *DB) SetPolicy(ctx context.Context, p Policy) error {
	return db.synced(db.transact(ctx, func(tx *sql.Tx) error {
		var others int
		err := tx.QueryRowContext(ctx, "SELECT count(*) FROM policies WHERE source = ? AND target != ?", p.Source, p.Target).Scan(&others)
		if err != nil {
			return err
		}
		if others >= maxTargets {
			return fmt.Errorf("%s has %d rules, which is the most; remove some, or use ranges and wildcards", p.Source, others)
		}
		_, err = tx.ExecContext(ctx, `INSERT INTO policies VALUES (?, ?, ?, ?)
			ON CONFLICT DO UPDATE SET action = excluded.action, created_at = excluded.created_at WHERE action != excluded.action`,
			p.Source, p.Target, string(p.Action), time.Now().UnixNano())
		return err
	}))
}

// DeletePolicy deletes the rule for a source and a target.
func (db *DB) DeletePolicy(ctx context.Context, source, target string) error {
	return db.synced(db.transact(ctx, func(tx *sql.Tx) error {
		result, err := tx.ExecContext(ctx, "DELETE FROM policies WHERE source = ? AND target = ?", source, target)
		if err != nil {
			return err
		}
		if n, err := result.RowsAffected(); err != nil || n > 0 {
			return err
		}
		return fmt.Errorf("rule from %s to %s %w; `yoq policy list` lists them", source, target, ErrNotFound)
	}))
}

const selectPolicies = "SELECT source, target, action, created_at FROM policies "

func scanPolicy(rows *sql.Rows) (Policy, error) {
	var p Policy
	var created int64
	err := rows.Scan(&p.Source, &p.Target, &p.Action, &created)
	p.Created = fromNanos(created)
	return p, err
}

// Policies lists all, by source and target.
func (db *DB) Policies(ctx context.Context) ([]Policy, error) {
	rows, err := db.sql.QueryContext(ctx, selectPolicies+"ORDER BY source, target")
	return collect(rows, err, scanPolicy)
}

// PoliciesFrom lists those with one of sources, in the same order.
func (db *DB) PoliciesFrom(ctx context.Context, sources []string) ([]Policy, error) {
	list, err := json.Marshal(sources)
	if err != nil {
		return nil, err
	}
	rows, err := db.sql.QueryContext(ctx, selectPolicies+"WHERE source IN (SELECT value FROM json_each(?)) ORDER BY source, target", string(list))
	return collect(rows, err, scanPolicy)
}
