package alert

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func init() { _ = flag.Set("rapid.seed", "1") }

// Each letter is a check: H at the threshold, l below it, and a dot with nothing to measure.
// Beneath it is the news.
func TestTranscripts(t *testing.T) {
	for checks, want := range map[string]string{
		"HHHHHll":      "  F  R ",
		"HHlHHlHHH":    "        F",
		"HHHlHHHl":     "  FR  FR",
		"H..H..H..H..": "      F     ",
		"HH...HH":      "       ",
		"HHH....H":     "  F  R  ",
	} {
		var s State
		var got string
		for _, check := range checks {
			var news Phase
			s, news = s.Step(80, map[rune]*float64{'H': new(80.0), 'l': new(79.99)}[check])
			got += map[Phase]string{"": " ", Firing: "F", Resolved: "R"}[news]
		}
		if got != want {
			t.Errorf("after %s:\n%q, not\n%q", checks, got, want)
		}
	}
}

// due says from the whole history whether an alert should be firing.
func due(history string) bool {
	history = history[strings.LastIndex(history, "l")+1:]
	if i := strings.LastIndex(history, "..."); i >= 0 {
		history = history[i:]
	}
	return strings.Count(history, "H") >= 3
}

// Whatever the readings, restarts, releases and outages of the webhook, it hears
// each metric fire and resolve by turns, and ends up knowing the truth.
func TestWebhookHearsEachChangeOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		metrics := []Metric{CPU, Memory, Restarts}
		config := Config{Webhook: "hook", Thresholds: map[Metric]float64{CPU: 1, Memory: 1, Restarts: 1}}
		var l Ledger
		history, heard := map[Metric]string{}, map[Metric]Notice{}
		changes, notices, overflowed, now := 0, 0, false, time.Unix(0, 0)
		deliver := func() {
			n := l.Outbox[0].Notice
			if last := heard[n.Metric]; (n.State == Resolved) != (last.State == Firing) || (n.FiredAt == last.FiredAt) != (n.State == Resolved) {
				t.Fatalf("heard %+v after %+v", n, last)
			}
			heard[n.Metric], notices = n, notices+1
			l, _ = l.Attempted(false)
		}
		note := func(m Metric, event string) {
			was := due(history[m])
			if history[m] += event; due(history[m]) != was {
				changes++
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"check": func(t *rapid.T) {
				for range rapid.IntRange(1, 20).Draw(t, "checks") {
					readings := Readings{}
					for _, m := range metrics {
						event := rapid.SampledFrom([]string{"H", "H", "H", "l", "."}).Draw(t, string(m))
						if value, measured := map[string]float64{"H": 1, "l": 0}[event]; measured {
							readings[m] = value
						}
						if _, watched := config.Thresholds[m]; watched {
							note(m, event)
						}
					}
					now, overflowed = now.Add(time.Second), overflowed || len(l.Outbox) > maxOutbox-len(metrics)
					l = l.Check(config, readings, now)
				}
			},
			"release": func(t *rapid.T) {
				m := rapid.SampledFrom(metrics).Draw(t, "metric")
				if _, watched := config.Thresholds[m]; watched {
					delete(config.Thresholds, m)
					note(m, "l")
				} else {
					config.Thresholds[m] = 1
				}
				l, overflowed = l.Retire(config), overflowed || len(l.Outbox) == maxOutbox
			},
			"restart": func(t *rapid.T) {
				stored, err := json.Marshal(l)
				if l = (Ledger{}); err != nil || json.Unmarshal(stored, &l) != nil {
					t.Fatalf("%s: %v", stored, err)
				}
			},
			"fail": func(*rapid.T) {
				if len(l.Outbox) > 0 && l.Outbox[0].Failures < maxAttempts-1 {
					l, _ = l.Attempted(true)
				}
			},
			"deliver": func(*rapid.T) {
				if len(l.Outbox) > 0 {
					deliver()
				}
			},
			"": func(t *rapid.T) {
				if len(l.Outbox) > maxOutbox {
					t.Fatalf("%d notices are waiting", len(l.Outbox))
				}
			},
		})
		for len(l.Outbox) > 0 {
			deliver()
		}
		for _, m := range metrics {
			shown := slices.ContainsFunc(l.Firing(), func(n Notice) bool { return n.Metric == m })
			if want := due(history[m]); shown != want || (heard[m].State == Firing) != want {
				t.Fatalf("after %s, %s is shown as firing: %v; the last notice was %+v", history[m], m, shown, heard[m])
			}
		}
		if !overflowed && notices != changes {
			t.Fatalf("%d notices for %d changes", notices, changes)
		}
	})
}

// flush has a watcher deliver a firing notice and its resolution, and returns its warnings.
func flush(t *testing.T, webhook string) (warnings []string) {
	t.Helper()
	config := Config{App: "shop", Service: "web", Webhook: webhook, Severity: "warning", Thresholds: map[Metric]float64{CPU: 80}}
	var l, saved Ledger
	for _, reading := range []float64{90, 91, 92.5, 7} {
		l = l.Check(config, Readings{CPU: reading}, time.Unix(1700000000, 0))
	}
	config.Thresholds = nil
	Watcher{
		Config: config, FirstRetry: time.Microsecond,
		Save: func(l Ledger) { saved = l }, Warn: func(message string) { warnings = append(warnings, message) },
	}.Run(t.Context(), l)
	if !saved.Empty() {
		t.Errorf("left %+v", saved)
	}
	if text := fmt.Sprint(warnings); strings.Contains(text, "s3cret") || strings.Contains(text, "127.0.0.1") {
		t.Errorf("a warning gives the URL away: %s", text)
	}
	return warnings
}

func TestDelivery(t *testing.T) {
	const (
		firing   = `{"app":"shop","service":"web","metric":"cpu_percent","threshold":80,"current":92.5,"severity":"warning","state":"firing","fired_at":1700000000}`
		resolved = `{"app":"shop","service":"web","metric":"cpu_percent","threshold":80,"current":7,"severity":"warning","state":"resolved","fired_at":1700000000}`
		hangUp   = 0
	)
	for name, c := range map[string]struct {
		answers []int // then 204
		tries   int   // at the first notice
		warning string
	}{
		"at once":       {nil, 1, ""},
		"after trouble": {[]int{503, hangUp, 429}, 4, "it answered 503; trying again"},
		"never":         {slices.Repeat([]int{500}, maxAttempts), maxAttempts, "it answered 500; giving up"},
		"refused":       {[]int{404}, 1, "it answered 404; giving up"},
		"redirected":    {[]int{307}, 1, "a redirect is not followed"},
	} {
		t.Run(name, func(t *testing.T) {
			var mu sync.Mutex
			var got []string
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				mu.Lock()
				defer mu.Unlock()
				body, _ := io.ReadAll(r.Body)
				if r.Method != http.MethodPost || r.URL.Path != "/s3cret" || r.Header.Get("Content-Type") != "application/json" {
					t.Errorf("got %s %s with %v", r.Method, r.URL, r.Header)
				}
				got = append(got, string(body))
				status := append(c.answers, http.StatusNoContent)[min(len(got)-1, len(c.answers))]
				if status == hangUp {
					panic(http.ErrAbortHandler)
				}
				w.Header().Set("Location", "/elsewhere")
				w.WriteHeader(status)
			}))
			warnings := flush(t, server.URL+"/s3cret")
			server.Close()
			if want := append(slices.Repeat([]string{firing}, c.tries), resolved); !slices.Equal(got, want) {
				t.Errorf("got %q, not %q", got, want)
			}
			if !strings.Contains(fmt.Sprint(warnings), c.warning) || c.warning == "" && warnings != nil {
				t.Errorf("warned %q", warnings)
			}
		})
	}
}

func TestFailuresKeepTheURLSecret(t *testing.T) {
	untrusted := httptest.NewUnstartedServer(nil)
	untrusted.Config.ErrorLog = log.New(io.Discard, "", 0)
	untrusted.StartTLS()
	defer untrusted.Close()
	gone := httptest.NewServer(nil)
	gone.Close()
	for webhook, want := range map[string]string{
		gone.URL + "/s3cret":      "connection refused",
		untrusted.URL + "/s3cret": "certificate is not trusted",
		gone.URL + "/s3cret\n":    "malformed",
	} {
		if warnings := flush(t, webhook); !strings.Contains(fmt.Sprint(warnings), want) {
			t.Errorf("warned %q, and not of %q", warnings, want)
		}
	}
}

// A watcher that is stopped while the webhook thinks leaves its successor
// nothing to repeat, and goes on checking meanwhile.
func TestStopAwaitsTheAnswer(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { <-ctx.Done() }))
	defer server.Close()
	var saved Ledger
	checks := 0
	Watcher{
		Config: Config{Webhook: server.URL, Interval: time.Millisecond, Thresholds: map[Metric]float64{Restarts: 1}},
		Measure: func(context.Context) Readings {
			if checks++; checks == 10 {
				stop()
			}
			return Readings{Restarts: 2}
		},
		Save: func(l Ledger) { saved = l }, Warn: func(message string) { t.Error(message) },
	}.Run(ctx, Ledger{})
	if len(saved.Firing()) != 1 || len(saved.Outbox) != 0 {
		t.Errorf("left %+v", saved)
	}
}
