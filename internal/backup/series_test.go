package backup

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"yoq/internal/secret"
	"yoq/internal/state"
)

type source struct {
	dir string
	db  *state.DB
}

func (s source) Dir() string                            { return s.dir }
func (s source) DB() *state.DB                          { return s.db }
func (source) Key(context.Context) (*secret.Key, error) { return ours, nil }

func newSource(t *testing.T) source {
	dir := t.TempDir()
	db, err := state.Open(t.Context(), dir)
	check(t, err)
	t.Cleanup(func() { check(t, db.Close()) })
	return source{dir, db}
}

func TestSeriesThinsOutOnlyItsOwn(t *testing.T) {
	dir, from := t.TempDir(), newSource(t)
	series, err := OpenSeries(from, "shop", dir)
	check(t, err)
	otherApp, err := OpenSeries(from, "blog", dir)
	check(t, err)
	otherMachine, err := OpenSeries(newSource(t), "shop", dir)
	check(t, err)

	now := time.Date(2026, 3, 20, 12, 0, 0, 0, time.UTC)
	old := now.AddDate(-1, 0, 0)
	want := []string{otherApp.name(old, Options{}), otherMachine.name(old, Options{}), namePrefix + old.Format(timeLayout) + ".yoqbackup"}
	hourly := slices.Clone(want)
	for hours := 1; hours <= 10*24; hours++ {
		made := now.Add(-time.Duration(hours) * time.Hour)
		if hourly = append(hourly, series.name(made, Options{})); hours < keptLatest || made.Hour() == 23 && made.Day() > now.Day()-keptDays {
			want = append(want, series.name(made, Options{}))
		}
	}
	for _, name := range hourly {
		check(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
	}
	check(t, series.Add(t.Context(), now, Options{}))

	entries, err := os.ReadDir(dir)
	check(t, err)
	var got []string
	for _, entry := range entries {
		got = append(got, entry.Name())
	}
	if want = slices.Sorted(slices.Values(append(want, series.name(now, Options{})))); !slices.Equal(got, want) {
		t.Errorf("kept %q, not %q", got, want)
	}
	if last := series.Last(now.Add(time.Minute)); !last.Equal(now) {
		t.Errorf("the last was made at %s", last)
	}
}
