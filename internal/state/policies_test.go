package state

import (
	"database/sql"
	"errors"
	"path/filepath"
	"testing"

	"yoq/network"
)

func TestFirstSchemaGainsPolicies(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	old, err := sql.Open("sqlite", filepath.Join(dir, "yoq.db"))
	check(t, err)
	_, err = old.Exec(migrations[0] + `; INSERT INTO volumes VALUES ('data', 0, '{"a":"b"}', 1); PRAGMA user_version = 1`)
	check(t, errors.Join(err, old.Close()))

	db := open(t, dir)
	if v, err := db.Volume(ctx, "data"); err != nil || v.Labels["a"] != "b" {
		t.Errorf("the volume is now %+v, %v", v, err)
	}
	for _, p := range []Policy{
		{Source: "web", Rule: network.Rule{Action: network.Allow, Target: "db"}},
		{Source: "web", Rule: network.Rule{Action: network.Deny, Target: "db"}},
		{Source: "other", Rule: network.Rule{Action: network.Allow, Target: "db"}},
	} {
		check(t, db.SetPolicy(ctx, p))
	}
	if got, err := db.PoliciesFrom(ctx, []string{"web", "none"}); err != nil || len(got) != 1 || got[0].Action != network.Deny {
		t.Errorf("web has %+v, %v; want its later rule alone", got, err)
	}
	check(t, db.DeletePolicy(ctx, "web", "db"))
	if err := db.DeletePolicy(ctx, "web", "db"); !errors.Is(err, ErrNotFound) {
		t.Errorf("deleting it again: %v", err)
	}
}
