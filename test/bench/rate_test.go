//go:build bench

package bench

import (
	"fmt"
	"slices"
	"testing"

	"yoq/test/testhost"
)

// A turn measures one contender briefly, and returns a rate.
type turn func() float64

// rates are what one contender achieved in each round.
type rates []float64

// takeTurns runs every contender once in each round, after a round that only
// warms up. The order rotates, so that none always follows the same other.
func takeTurns(rounds int, contenders ...turn) []rates {
	for _, run := range contenders {
		run()
	}
	results := make([]rates, len(contenders))
	for round := range rounds {
		for place := range contenders {
			i := (round + place) % len(contenders)
			results[i] = append(results[i], contenders[i]())
		}
	}
	return results
}

func (r rates) median() float64 { return slices.Sorted(slices.Values(r))[len(r)/2] }

func better(a, b rates) rates {
	if a.median() > b.median() {
		return a
	}
	return b
}

// over divides round by round, which cancels changes in the machine's speed
// that outlast a round.
func (r rates) over(other rates) rates {
	ratios := make(rates, len(r))
	for i := range r {
		ratios[i] = r[i] / other[i]
	}
	return ratios
}

// A unit formats a rate.
type unit func(perSecond float64) string

func gigabits(bits float64) string { return fmt.Sprintf("%.1f Gbit/s", bits/1e9) }

func thousands(events float64) string { return fmt.Sprintf("%.1fk/s", events/1e3) }

// A floor is the least ratio that meets a target. Zero is no target.
type floor float64

func (f floor) String() string {
	if f == 0 {
		return "none"
	}
	return fmt.Sprintf("at least %gx", float64(f))
}

// withBPF is a target that only the BPF dataplane is held to.
func withBPF(h *testhost.Host, f floor) floor {
	if h.Rootless && !h.Loader {
		return 0
	}
	return f
}

func reportRates(t *testing.T, format unit, ours rates, peer string, theirs rates, target floor) {
	t.Helper()
	ratios := ours.over(theirs)
	sorted := slices.Sorted(slices.Values(ratios))
	t.Logf("half of the rounds' ratios lie between %.2f and %.2f", sorted[len(sorted)/4], sorted[len(sorted)*3/4])
	ratio := ratios.median()
	report(t, row{format(ours.median()), peer + " " + format(theirs.median()), ratio, target.String(), ratio < float64(target)})
}
