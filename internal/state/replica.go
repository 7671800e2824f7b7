package state

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// A Row is one of a replica's. Its key is its table, a slash and its primary key
// as a JSON array. Its value is an object of its columns and the schema's version
// under "", with a blob as an array of its hex digits. With no value it is deleted.
type Row struct {
	Key   string
	Value json.RawMessage
}

// A Replicator keeps a replica's rows, of which the database is only a view.
type Replicator interface {
	// Replicate stores a transaction's changes. Nobody reads the view meanwhile.
	Replicate([]Row) error
	// Committed follows if that succeeds, with the outcome for the view. After an error the view is wrong.
	Committed([]Row, error)
}

// OpenReplica makes a database of rows in an empty directory.
func OpenReplica(ctx context.Context, dir string, rows map[string]json.RawMessage, to Replicator) (*DB, error) {
	db, err := openWith(ctx, dir, "off")
	if err != nil {
		return nil, err
	}
	if err := db.transact(ctx, func(tx *sql.Tx) error { return fillReplica(ctx, tx, rows) }); err != nil {
		return nil, errors.Join(fmt.Errorf("read the cluster's state: %w", err), db.Close())
	}
	db.replicator, db.reserve = to, ""
	return db, nil
}

func fillReplica(ctx context.Context, tx *sql.Tx, rows map[string]json.RawMessage) error {
	byTable := map[string][]json.RawMessage{}
	for key, value := range rows {
		table, _, _ := strings.Cut(key, "/")
		byTable[table] = append(byTable[table], value)
	}
	found, err := tx.QueryContext(ctx, "SELECT name FROM sqlite_schema WHERE type = 'table'")
	tables, err := collect(found, err, scanString)
	if err == nil {
		_, err = tx.ExecContext(ctx, "PRAGMA defer_foreign_keys = 1; CREATE TABLE changed (key TEXT NOT NULL, value TEXT)")
	}
	for _, table := range tables {
		if err == nil {
			err = fillTable(ctx, tx, table, byTable[table])
		}
		delete(byTable, table)
	}
	for table := range byTable {
		return errors.Join(err, fmt.Errorf("it has a table %q, which this yoq does not know; upgrade yoq", table))
	}
	return err
}

// fillTable loads a table, and has triggers note its changes from then on.
func fillTable(ctx context.Context, tx *sql.Tx, table string, rows []json.RawMessage) error {
	var decoded, encoded, key string
	err := tx.QueryRowContext(ctx, `SELECT
		group_concat(format('iif(json_type(value, ''$.%s'') = ''array'', unhex(value ->> ''$.%s[0]''), value ->> ''$.%s'')', name, name, name)),
		group_concat(format('%Q, iif(typeof(new."%w") = ''blob'', json_array(hex(new."%w")), new."%w")', name, name, name, name)),
		group_concat(iif(pk, format('@."%w"', name), NULL))
		FROM pragma_table_info(?)`, table).Scan(&decoded, &encoded, &key)
	if err != nil {
		return err
	}
	list, err := json.Marshal(append([]json.RawMessage{}, rows...))
	if err != nil {
		return err
	}
	var newest int
	if err := tx.QueryRowContext(ctx, `SELECT ifnull(max(value ->> '$.""'), 0) FROM json_each(?)`, string(list)).Scan(&newest); err != nil {
		return err
	} else if newest > len(migrations) {
		return newerSchema(newest)
	}
	note := func(row, value string) string {
		return fmt.Sprintf("INSERT INTO changed VALUES ('%s/' || json_array(%s), %s);", table, strings.ReplaceAll(key, "@", row), value)
	}
	put, drop := note("new", fmt.Sprintf("json_object('', %d, %s)", len(migrations), encoded)), note("old", "NULL")
	_, err = tx.ExecContext(ctx, fmt.Sprintf(`INSERT INTO %[1]s SELECT %[2]s FROM json_each(?);
		CREATE TRIGGER %[1]s_inserted AFTER INSERT ON %[1]s BEGIN %[3]s END;
		CREATE TRIGGER %[1]s_updated AFTER UPDATE ON %[1]s BEGIN %[4]s %[3]s END;
		CREATE TRIGGER %[1]s_deleted AFTER DELETE ON %[1]s BEGIN %[4]s END`, table, decoded, put, drop), string(list))
	return err
}

// commitReplica ends a transaction of a replica.
func (db *DB) commitReplica(tx *sql.Tx) error {
	changed, err := tx.Query("SELECT key, value FROM changed ORDER BY rowid")
	rows, err := collect(changed, err, func(rows *sql.Rows) (r Row, err error) {
		err = rows.Scan(&r.Key, (*[]byte)(&r.Value))
		return r, err
	})
	if err == nil {
		_, err = tx.Exec("DELETE FROM changed")
	}
	if err == nil && len(rows) > 0 {
		err = db.replicator.Replicate(rows)
	}
	if err != nil || len(rows) == 0 {
		return errors.Join(err, tx.Rollback())
	}
	err = tx.Commit()
	db.replicator.Committed(rows, err)
	return err
}

// TokenRows is the start of the keys of a replica's tokens.
const TokenRows = "tokens/"

// TokenInRow reads a token and its digest without a database.
func TokenInRow(value json.RawMessage) (Token, [sha256.Size]byte, error) {
	var row struct {
		Name, Scopes string
		Digest       [1]string
		Expires      int64 `json:"expires_at"`
		Revoked      int
	}
	var digest [sha256.Size]byte
	err := json.Unmarshal(value, &row)
	if err == nil && len(row.Digest[0]) != hex.EncodedLen(len(digest)) {
		err = fmt.Errorf("token %s has no digest", row.Name)
	} else if err == nil {
		_, err = hex.Decode(digest[:], []byte(row.Digest[0]))
	}
	t := Token{Name: row.Name, Scopes: strings.Split(row.Scopes, ","), Expires: fromNanos(row.Expires), Revoked: row.Revoked != 0}
	return t, digest, err
}
