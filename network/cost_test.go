package network

import (
	"fmt"
	"slices"
	"testing"
	"time"
)

// TestLaunchCostIsFlat logs what each step of a launch costs, and catches one
// that has come to grow with the number of containers.
func TestLaunchCostIsFlat(t *testing.T) {
	inEachModeAlone(t, func(w *world) {
		const total, sample = 250, 25
		w.inMemory()

		start := time.Now()
		w.up()
		w.Logf("Up: %s", time.Since(start))

		costs := map[string][]time.Duration{}
		timed := func(step string, fn func() error) {
			start := time.Now()
			must(w, fn())
			costs[step] = append(costs[step], time.Since(start))
		}
		for i := range total {
			var ep Endpoint
			ns := w.newNode().ns
			owner := fmt.Sprint("c", i)
			timed("Reserve", func() (err error) {
				ep, err = w.registry.Reserve(owner, []string{owner}, nil)
				return err
			})
			timed("Sync", func() error { return w.host.Sync(owner) })
			timed("Plug", func() error { return Plug(w.host.Namespace(), ns, ep) })
			timed("Guard", func() error { return w.host.Sync(owner) })
		}
		for step, all := range costs {
			first, last := slices.Sorted(slices.Values(all[:sample])), slices.Sorted(slices.Values(all[total-sample:]))
			w.Logf("%s: median %s at first, %s at %d containers", step, first[sample/2], last[sample/2], total)
			// Only the best times are steady on a busy machine.
			if last[0] > 8*first[0] {
				w.Errorf("%s took at best %s at first, and %s at last", step, first[0], last[0])
			}
		}
	})
}
