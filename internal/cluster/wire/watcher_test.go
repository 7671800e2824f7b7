package wire

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"
)

func TestWatcher(t *testing.T) {
	for name, c := range map[string]struct {
		streams bool
		// It hangs from the second probe on, or else answers then.
		hangs bool
	}{
		"slow answer": {}, "slow body": {streams: true},
		"no answer": {hangs: true}, "half a body": {streams: true, hangs: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var probes atomic.Int32
			done := make(chan struct{})
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.URL.Path != "/health" {
					if c.streams {
						w.(http.Flusher).Flush()
					}
					select {
					case <-done:
					case <-r.Context().Done():
					}
				} else if n := probes.Add(1); n == 2 && c.hangs {
					<-r.Context().Done()
				} else if n == 2 {
					close(done)
				}
			}))
			defer server.Close()
			client := http.Client{Transport: newWatcher(server.Client().Transport, 2*time.Second)}
			response, err := client.Get(server.URL)
			if err == nil {
				defer response.Body.Close()
				_, err = io.ReadAll(response.Body)
			}
			if c.hangs != errors.Is(err, errHung) || !c.hangs && err != nil || probes.Load() != 2 {
				t.Errorf("after %d probes: %v", probes.Load(), err)
			}
		})
	}
}
