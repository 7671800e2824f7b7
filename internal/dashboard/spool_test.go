package dashboard_test

import (
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"yoq/internal/container"
	"yoq/internal/dashboard"
	"yoq/internal/engine"
	"yoq/runtime"
)

func write(s *dashboard.Spool, id string, second int64, text string) {
	var c engine.Container
	c.ID, c.Config.Role = id, &container.Role{Name: id}
	_ = s.Add(c, runtime.Record{Time: time.Unix(second, 0), Data: []byte(text)}) // It never fails.
}

func TestSpoolKeepsCharactersWhole(t *testing.T) {
	const text = "aé€😀z"
	for size := 1; size <= len(text); size++ {
		var spool dashboard.Spool
		var got string
		for i := 0; i < len(text); i += size {
			write(&spool, "web", 1, text[i:min(i+size, len(text))])
			for _, o := range spool.Take() {
				if got += o.Text; !utf8.ValidString(o.Text) {
					t.Errorf("writes of %d bytes gave the piece %q", size, o.Text)
				}
			}
		}
		if got != text {
			t.Errorf("writes of %d bytes gave %q", size, got)
		}
	}
}

func TestFloodLosesOnlyItsOwnOldest(t *testing.T) {
	var spool dashboard.Spool
	write(&spool, "quiet", 1, "early\n")
	for range 1000 {
		write(&spool, "loud", 2, strings.Repeat("x", 1000))
	}
	write(&spool, "loud", 3, "last\n")

	got := spool.Take()
	var kept, skipped int
	for _, o := range got[1:] {
		kept, skipped = kept+len(o.Text), skipped+o.Skipped
	}
	if got[0].Text != "early\n" || got[len(got)-1].Text != "last\n" || got[1].Skipped != skipped {
		t.Errorf("the output runs from %+v, then %d skipped, to %+v", got[0], got[1].Skipped, got[len(got)-1])
	}
	if kept > 64<<10 || kept+skipped != 1000*1000+len("last\n") {
		t.Errorf("kept %d bytes and skipped %d", kept, skipped)
	}
	if again := spool.Take(); len(again) > 0 {
		t.Errorf("%d pieces came twice", len(again))
	}
}
