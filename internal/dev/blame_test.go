package dev

import (
	"testing"
	"time"

	"pgregory.net/rapid"
)

func duration(t *rapid.T, least, most time.Duration) time.Duration {
	return time.Duration(rapid.Int64Range(int64(least), int64(most)).Draw(t, "duration"))
}

// past plays any changes with up to the given evidence.
func past(t *rapid.T, most evidence) (s suspicion, round int) {
	for range rapid.IntRange(0, 30).Draw(t, "changes") {
		round += rapid.IntRange(0, 1).Draw(t, "rounds")
		s, _ = s.step(sighting{evidence(rapid.IntRange(0, int(most)).Draw(t, "evidence")), round, duration(t, 0, time.Minute)})
	}
	return s, round
}

// loop plays a service that makes a change at the same time after each start, and counts its restarts.
func loop(t *rapid.T, s suspicion, round int) (restarts int) {
	delay := duration(t, 0, time.Hour)
	for act := true; act && restarts < 1000; restarts++ {
		e := evidence(rapid.IntRange(int(unclear), int(heldOpen)).Draw(t, "evidence"))
		s, act = s.step(sighting{e, round + 1 + restarts, delay + duration(t, 0, 200*time.Millisecond)})
	}
	return restarts - 1
}

func TestALoopEndsAfterTwoRestarts(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		if n := loop(t, suspicion{}, 0); n > 2 {
			t.Fatalf("%d restarts", n)
		}
	})
}

func TestALoopEndsWhateverWentBefore(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, round := past(t, heldOpen)
		if n := loop(t, s, round); n > 33 {
			t.Fatalf("%d restarts", n)
		}
	})
}

func TestWhatIsRuledOutIsAlwaysActedOn(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, round := past(t, heldOpen)
		for _, e := range []evidence{ruledOut, absent} {
			if _, act := s.step(sighting{e, round, 0}); !act {
				t.Fatalf("%+v ignores evidence %d", s, e)
			}
		}
	})
}

// Once a file has been saved at leisure, or with the service ruled out, a busy service cannot claim it.
func TestQuickSavesOfAKnownFileAreActedOn(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, _ := suspicion{}.step(sighting{ruledOut, 0, 0})
		saves := 30
		if rapid.Bool().Draw(t, "always busy") {
			s, _ = suspicion{}.step(sighting{unclear, -1, time.Minute})
			s, _ = s.step(sighting{unclear, 0, duration(t, soon, 50*time.Second)})
			saves = 7
		}
		for round := range saves {
			var act bool
			for range rapid.IntRange(1, 5).Draw(t, "writes") {
				if s, act = s.step(sighting{unclear, round + 1, duration(t, 0, soon)}); !act {
					t.Fatalf("save %d is lost", round+1)
				}
			}
		}
	})
}

// Each change comes out of a queue once: never while it is busy, not before the
// debounce has passed, and not after the ceiling.
func TestQueueLosesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const debounce, tick = 200 * time.Millisecond, 50 * time.Millisecond
		var q queue
		now, waiting := time.Unix(0, 0), map[string]time.Time{}
		for i := range 200 {
			now = now.Add(tick)
			switch action := rapid.IntRange(0, 3).Draw(t, "action"); {
			case action == 0 || i >= 150:
				q.end(now)
			case action > 1:
				path := now.String()
				q.add(path, change{}, now)
				waiting[path] = now
			}
			if due, ok := q.due(debounce); ok && !now.Before(due) {
				if q.busy || now.Sub(q.last) < debounce && now.Sub(q.first) < 10*debounce {
					t.Fatalf("a batch is due early: %+v", q)
				}
				for path := range q.take() {
					delete(waiting, path)
				}
				q.begin(now)
			}
			for _, since := range waiting {
				if !q.busy && now.Sub(since) >= 10*debounce {
					t.Fatalf("a change has waited %s", now.Sub(since))
				}
			}
		}
		if len(waiting) > 0 {
			t.Fatalf("left waiting: %v", waiting)
		}
	})
}

func TestWithdrawingKeepsWhatWasCertain(t *testing.T) {
	var q queue
	own := subject{"log", true}
	q.add("own", change{doubt: own}, time.Time{})
	q.add("both", change{}, time.Time{})
	q.add("both", change{doubt: own}, time.Time{})
	q.withdraw(own)
	if _, ok := q.changes["both"]; !ok || len(q.changes) != 1 {
		t.Errorf("left: %v", q.changes)
	}
}
