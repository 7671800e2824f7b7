package state

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"testing"

	"yoq/internal/container"
)

// rowMap refuses changes while it has an error.
type rowMap struct {
	rows map[string]json.RawMessage
	err  error
}

func (m *rowMap) Committed([]Row, error) {}

func (m *rowMap) Replicate(rows []Row) error {
	if m.err != nil {
		return m.err
	}
	for _, row := range rows {
		if m.rows[row.Key] = row.Value; row.Value == nil {
			delete(m.rows, row.Key)
		}
	}
	return nil
}

func TestReplicaIsItsRows(t *testing.T) {
	ctx, random, stored := t.Context(), rand.New(rand.NewPCG(1, 9)), &rowMap{rows: map[string]json.RawMessage{}}
	open := func() *DB {
		db, err := OpenReplica(ctx, t.TempDir(), stored.rows, stored)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = db.Close() })
		return db
	}
	content := func(db *DB) map[string][]byte {
		all := map[string][]byte{}
		for i := range 5 {
			name := fmt.Sprint("n", i)
			if sealed, err := db.Secret(ctx, name); err == nil {
				all[name] = sealed
			}
			_ = db.EachVersion(ctx, name, func(c Config) { all[fmt.Sprint(c.ConfigRef, c.Created.UnixNano())] = c.Content })
		}
		return all
	}
	values, db := [][]byte{{}, {0, 255}, []byte(`["41"]`), []byte("null"), []byte("1e3")}, open()
	for step := 1; step <= 200; step++ {
		name, value := fmt.Sprint("n", random.IntN(5)), values[random.IntN(len(values))]
		if stored.err = nil; random.IntN(5) == 0 {
			stored.err = errors.New("no majority")
		}
		var err error
		switch random.IntN(6) {
		case 0:
			err = db.DeleteSecret(ctx, name)
		case 1:
			err = db.DeleteConfig(ctx, container.ConfigRef{Name: name})
		case 2, 3:
			err = db.PutSecret(ctx, name, value)
		default:
			_, err = db.AddConfig(ctx, name, value)
		}
		if err != nil && !errors.Is(err, ErrNotFound) && !errors.Is(err, stored.err) {
			t.Fatal(err)
		} else if step%50 != 0 {
			continue
		}
		next := open()
		if was, is := content(db), content(next); len(was) == 0 || !reflect.DeepEqual(was, is) {
			t.Fatalf("after %d steps it had %q, and its successor has %q", step, was, is)
		}
		db = next
	}
}
