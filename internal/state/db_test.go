package state

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"yoq/internal/container"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string) *DB {
	t.Helper()
	db, err := Open(t.Context(), dir)
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	return db
}

// Databases made by these exist, so a change belongs in a new migration.
func TestReleasedMigrationsAreUnchanged(t *testing.T) {
	for i, want := range []string{
		"4e1d0f16941e2b68", "53106e83864e556a", "ca1a4e39d1482861", "c0d263a3b98a15f5",
		"2b2762e7127f6b7b", "72776de508faed6b", "065b169ceaefca98", "e8eb08eab67ac1c6",
	} {
		if got := fmt.Sprintf("%.8x", sha256.Sum256([]byte(migrations[i]))); got != want {
			t.Errorf("migration %d has the digest %s, not %s", i, got, want)
		}
	}
}

func TestNewerSchemaIsRefused(t *testing.T) {
	dir := t.TempDir()
	_, err := open(t, dir).sql.Exec("PRAGMA user_version = 1000")
	check(t, err)
	if _, err := Open(t.Context(), dir); err == nil || !strings.Contains(err.Error(), "upgrade yoq") {
		t.Errorf("got %v", err)
	}
}

func TestManyMayOpenANewDatabase(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "odd ?#% name")
	check(t, os.Mkdir(dir, 0o700))
	var all sync.WaitGroup
	for i := range 8 {
		all.Go(func() {
			db, err := Open(t.Context(), dir)
			if err == nil {
				err = errors.Join(db.AddVolume(t.Context(), Volume{Name: fmt.Sprint(i)}), db.Close())
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
	if volumes, err := open(t, dir).Volumes(t.Context()); len(volumes) != 8 {
		t.Errorf("got %v, %v", volumes, err)
	}
}

func TestFindContainer(t *testing.T) {
	db, ctx := open(t, t.TempDir()), t.Context()
	stored := map[string]Container{}
	for id, name := range map[string]string{"abc111": "web", "abd222": "abc", "fff333": "abd222"} {
		stored[id] = Container{ID: id, Name: name, Config: container.Defaults(), Created: time.Unix(1, 2), Desired: Created}
		check(t, db.AddContainer(ctx, stored[id], nil))
	}
	for ref, id := range map[string]string{"web": "abc111", "/WEB": "abc111", "abc": "abd222", "abd222": "abd222", "f": "fff333"} {
		if got, err := db.FindContainer(ctx, ref); err != nil || !reflect.DeepEqual(got, stored[id]) {
			t.Errorf("%s found %+v, %v; want %s", ref, got, err, id)
		}
	}
	for _, ref := range []string{"", "%", "_", "' OR 1 --", "ab"} {
		if got, err := db.FindContainer(ctx, ref); err == nil {
			t.Errorf("%q found %s", ref, got.ID)
		}
	}
	if _, taken := errors.AsType[*NameTakenError](db.AddContainer(ctx, Container{ID: "new", Name: "Web"}, nil)); !taken {
		t.Error("two names that DNS cannot tell apart were both stored")
	}
}

func TestAnImageThatLosesItsNameStaysUntagged(t *testing.T) {
	db, ctx := open(t, t.TempDir()), t.Context()
	for _, step := range []struct {
		name, digest string
		want         map[string]string
	}{
		{"app", "old", map[string]string{"app": "old"}},
		{"app", "new", map[string]string{"app": "new", "old": "old"}},
		{"new", "new", map[string]string{"app": "new", "old": "old"}},
		{"kept", "old", map[string]string{"app": "new", "kept": "old"}},
	} {
		check(t, db.NameImage(ctx, step.name, step.digest))
		rows, err := db.ImageNames(ctx)
		check(t, err)
		got := map[string]string{}
		for _, row := range rows {
			got[row.Name] = row.Digest
		}
		if !reflect.DeepEqual(got, step.want) {
			t.Fatalf("after naming %s %s: %v, want %v", step.digest, step.name, got, step.want)
		}
	}
}

func TestTheLogStaysShort(t *testing.T) {
	db := open(t, t.TempDir())
	for i := range 300 {
		check(t, db.AddVolume(t.Context(), Volume{Name: fmt.Sprint(i)}))
		if log, err := os.Stat(db.path + "-wal"); err != nil || log.Size() > maxLogSize {
			t.Fatalf("after %d changes: %+v, %v", i, log, err)
		}
	}
}

func TestAStalledReaderHoldsUpNoChange(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	db, other := open(t, dir), open(t, dir)
	check(t, db.AddVolume(ctx, Volume{Name: "read"}))
	rows, err := other.sql.QueryContext(ctx, "SELECT name FROM volumes")
	check(t, err)
	defer rows.Close()
	rows.Next()

	_, err = db.AddConfig(ctx, "large", make([]byte, 2*maxLogSize))
	check(t, err)
	if emptied, err := db.emptyLog(ctx); emptied || err != nil {
		t.Errorf("a log that is being read was emptied: %v, %v", emptied, err)
	}
	check(t, errors.Join(rows.Err(), rows.Close()))
	if emptied, err := db.emptyLog(ctx); !emptied || err != nil {
		t.Errorf("the log was not emptied: %v", err)
	}
	var patience int
	if err := db.sql.QueryRowContext(ctx, "PRAGMA busy_timeout").Scan(&patience); err != nil || patience != 60000 {
		t.Errorf("it now waits %d ms for its turn, %v", patience, err)
	}
}
