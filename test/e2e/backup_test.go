package e2e

import (
	"fmt"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"yoq/test/testhost"
)

// Secrets are set in order, so a backup of one moment has the first n and no others.
func TestBackupUnderWritesIsOfOneMoment(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		s := startServe(t, h)
		var written atomic.Int64
		var done atomic.Bool
		set := func() {
			s.Do(http.MethodPost, "/v1/secrets", fmt.Sprintf(`{"name": "s%06d", "value": "%4000d"}`, written.Load(), written.Load()))
			written.Add(1)
		}
		for range 100 {
			set()
		}
		var writer sync.WaitGroup
		writer.Go(func() {
			for !done.Load() && written.Load() < 5000 {
				set()
			}
		})
		before := written.Load()
		file := h.Yoq("backup")
		done.Store(true)
		writer.Wait()
		s.Stop()

		h.Yoq("restore", file)
		names := slices.Sorted(strings.FieldsSeq(h.Yoq("secret", "list")))
		last := len(names) - 1
		if len(names) < int(before) || names[last] != fmt.Sprintf("s%06d", last) || h.Yoq("secret", "get", names[last]) != fmt.Sprint(last) {
			t.Errorf("%d secrets came back, up to %s; %d had been set", len(names), names[last], before)
		}
	})
}

// The database and its key change together or not at all.
func TestRestoreDiesAtEveryStep(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		h.Yoq("secret", "set", "whose", "the backup's")
		for _, step := range []string{"backup.copied", "backup.written"} {
			dieAt(t, h, step, "backup", "-o", "saved")
		}
		h.Yoq("backup", "-o", "saved") // It would refuse to replace a part of one.
		h.Yoq("backup", "key", "-o", "key")

		for step, want := range map[string]string{"restore.kept": "ours", "restore.key": "ours", "restore.replaced": "the backup's"} {
			h.Setenv("YOQ_HOME", filepath.Join(h.Home, step))
			h.Yoq("secret", "set", "whose", "ours")
			dieAt(t, h, step, "restore", "--key", "key", "saved")
			if got := h.Yoq("secret", "get", "whose"); got != want {
				t.Errorf("after %s the secret is %s", step, got)
			}
		}
	})
}
