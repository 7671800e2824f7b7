package backup

import (
	"testing"
	"time"
)

// A series is known by its files' names, which have the id that is in the state directory.
func TestStoredSeriesOpens(t *testing.T) {
	series, err := OpenSeries(source{dir: "testdata/stored"}, "shop", "testdata/stored")
	if err != nil {
		t.Fatal(err)
	}
	made := time.Date(2026, 3, 1, 2, 0, 0, 0, time.UTC)
	if got := series.Last(made.Add(time.Hour)); !got.Equal(made) {
		t.Errorf("the last backup is of %v, not %v", got, made)
	}
}
