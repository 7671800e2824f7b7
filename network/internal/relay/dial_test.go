package relay

import (
	"errors"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
)

func TestHeldClientIsLetGo(t *testing.T) {
	for name, tc := range map[string]struct {
		meanwhile func(*Pool)
		want      error
		after     time.Duration
	}{
		"in time":              {func(p *Pool) { p.Put(Target{Owner: "another"}) }, errHeld, holdTime},
		"with the last member": {func(p *Pool) { p.Remove("unready") }, errRefused, time.Second},
		"by its rules":         {func(p *Pool) { p.Put(Target{Owner: "unready", Ready: true}) }, errRefused, time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var tally Tally
				cfg := Config{Targets: NewPool(&tally, true), Admit: func(_, _ netip.Addr) bool { return false }}
				cfg.Targets.Put(Target{Owner: "unready"})
				time.AfterFunc(time.Second, func() { tc.meanwhile(cfg.Targets) })
				began := time.Now()
				_, _, err := cfg.connect(t.Context(), netip.Addr{})
				if held := time.Since(began); !errors.Is(err, tc.want) || held != tc.after || len(tally.open) > 0 {
					t.Errorf("got %v after %s, with the tally %v; want %v after %s", err, held, tally.open, tc.want, tc.after)
				}
			})
		})
	}
}
