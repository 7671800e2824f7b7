package rollout

import (
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"yoq/manifest"
)

var epoch = time.Unix(1_000_000, 0).UTC()

func replicas(name string, n int, batched bool, needs ...Need) (all []Target) {
	for i := range n {
		all = append(all, Target{Name: name, Replica: i + 1, Batched: batched, Needs: needs, Phase: Pending})
	}
	return all
}

// transcript answers all tasks in rounds, and lists the rounds that launch, switch or undo.
func transcript(r Rollout, broken string) string {
	var rounds []string
	now := epoch
	for r = r.Step(Event{At: now}); !r.Ended; {
		if len(r.Tasks()) == 0 {
			rounds, now = append(rounds, "wait"), r.Due
			r = r.Step(Event{At: now})
		}
		var words []string
		for _, task := range r.Tasks() {
			ev := Event{At: now, Done: task}
			if task.Phase != Finishing {
				name := fmt.Sprint(r.Targets[task.Target].Name, r.Targets[task.Target].Replica)
				if sign, shown := map[Phase]string{Launching: "+", Switching: ">", Undoing: "-"}[task.Phase]; shown {
					words = append(words, sign+name)
				} else if name == broken {
					ev.Failure = Failure{ReadinessFailed, "no"}
				}
			}
			r = r.Step(ev)
		}
		if len(words) > 0 {
			rounds = append(rounds, strings.Join(words, " "))
		}
	}
	return fmt.Sprintf("%s = %s %s", strings.Join(rounds, ", "), r.Status(), r.State(r.Status()))
}

func TestTranscripts(t *testing.T) {
	three := replicas("a", 3, true)
	chain := func(d manifest.Dependency) []Target {
		return slices.Concat(replicas("db", 1, false), replicas("c", 1, false), replicas("web", 2, false, Need{"db", d}))
	}
	rolling, undoing := Policy{Strategy: manifest.Rolling, Parallelism: 1}, Policy{Strategy: manifest.Rolling, Parallelism: 1, RollBack: true}
	for _, c := range []struct {
		policy       Policy
		targets      []Target
		broken, want string
	}{
		{rolling, nil, "", " = completed stable"},
		{rolling, chain(manifest.Dependency{}), "", "+db1 +c1, +web1 +web2 = completed stable"},
		{rolling, chain(manifest.Dependency{}), "db1", "+db1 +c1, -db1 = partially_failed blocked"},
		{rolling, chain(manifest.Dependency{Optional: true}), "db1", "+db1 +c1, -db1, +web1 +web2 = partially_failed degraded"},
		{rolling, chain(manifest.Dependency{StartOnly: true}), "db1", "+db1 +c1, +web1 +web2, -db1 = partially_failed degraded"},
		{rolling, three, "a1", "+a1, -a1 = failed failed"},
		{rolling, three, "a2", "+a1, >a1, +a2, -a2 = partially_failed blocked"},
		{undoing, three, "a3", "+a1, >a1, +a2, >a2, +a3, -a3, -a2, -a1 = rolled_back rolled_back"},
		{Policy{Strategy: manifest.Rolling, Parallelism: 2, Delay: time.Second}, three, "", "+a1 +a2, >a1 >a2, wait, +a3, >a3 = completed stable"},
		{Policy{Strategy: manifest.Canary, Parallelism: 2}, three, "", "+a1, >a1, +a2 +a3, >a2 >a3 = completed stable"},
		{Policy{Strategy: manifest.BlueGreen, Parallelism: 1}, three, "", "+a1 +a2 +a3, >a1 >a2 >a3 = completed stable"},
		{Policy{Strategy: manifest.BlueGreen, Parallelism: 1}, three, "a3", "+a1 +a2 +a3, -a1 -a2 -a3 = failed failed"},
	} {
		if got := transcript(Rollout{Policy: c.policy, Targets: c.targets, Control: Active}, c.broken); got != c.want {
			t.Errorf("%+v with %q broken:\n got %s\nwant %s", c.policy, c.broken, got, c.want)
		}
	}
}

func TestMerge(t *testing.T) {
	got := Merge([]manifest.Rollout{
		{Strategy: manifest.Canary, Parallelism: 3, Delay: 5, FailureAction: manifest.RollBack},
		{Strategy: manifest.BlueGreen, Parallelism: 2, HealthTimeout: new(manifest.Duration(7)), FailureAction: manifest.Pause},
		{Strategy: manifest.Canary, Parallelism: 4, Delay: 1, FailureAction: manifest.RollBack},
	})
	if want := (Policy{manifest.BlueGreen, 2, 5, 7, false}); got != want {
		t.Errorf("got %+v", got)
	}
}

func anyRollout(t *rapid.T) Rollout {
	r := Rollout{Control: Active, Policy: Policy{
		Strategy:    rapid.SampledFrom([]manifest.Strategy{manifest.Rolling, manifest.Canary, manifest.BlueGreen}).Draw(t, "strategy"),
		Parallelism: rapid.IntRange(1, 3).Draw(t, "parallelism"),
		Delay:       time.Duration(rapid.IntRange(0, 2).Draw(t, "delay")) * time.Second,
		RollBack:    rapid.Bool().Draw(t, "rollback"),
	}}
	for service := range rapid.IntRange(1, 4).Draw(t, "services") {
		var needs []Need
		for earlier := range service {
			if kind := rapid.IntRange(0, 4).Draw(t, "need"); kind < 3 {
				needs = append(needs, Need{fmt.Sprint(earlier), manifest.Dependency{StartOnly: kind == 1, Optional: kind == 2}})
			}
		}
		batched := rapid.Bool().Draw(t, "batched")
		exclusive := batched && rapid.IntRange(0, 3).Draw(t, "exclusive") == 0
		for _, target := range replicas(fmt.Sprint(service), rapid.IntRange(1, 3).Draw(t, "replicas"), batched, needs...) {
			target.Exclusive = exclusive
			r.Targets = append(r.Targets, target)
		}
	}
	return r
}

// checkStep holds one step to the package's promises.
func checkStep(t *rapid.T, was, now Rollout, at time.Time, lost map[int]bool) {
	unproven := 0
	for i, target := range now.Targets {
		before := was.Targets[i].Phase
		if target.Batched && !lost[i] && (isUnproven(target) || target.Phase == Switching) {
			unproven++
		}
		if target.Phase == before {
			continue
		}
		switch target.Phase {
		case Launching:
			if now.Control != Active || now.RollingBack || target.Batched && now.has(hasFailed) {
				t.Fatalf("target %d was launched by %+v", i, now)
			}
			for _, need := range target.Needs {
				if now.has(func(n Target) bool {
					return n.Name == need.Name && !n.Phase.in(Staged, Switching, Ready) &&
						(!need.StartOnly || n.Phase != Checking) && (!need.Optional || n.Phase != Failed)
				}) {
					t.Fatalf("target %d was launched before %s", i, need.Name)
				}
			}
		case Switching:
			early := now.Policy.Strategy == manifest.BlueGreen && !target.Exclusive && now.has(func(o Target) bool { return !o.Phase.in(Staged, Switching, Ready) })
			if !before.in(Checking, Staged) || early {
				t.Fatalf("target %d was switched to from %s in %+v", i, before, now)
			}
		case Failed, RolledBack, Pending:
			if !before.in(Undoing, Failed) && (target.Phase != Pending || !lost[i]) {
				t.Fatalf("target %d went from %s to %s with nothing undone", i, before, target.Phase)
			}
		}
	}
	if now.Policy.Strategy != manifest.BlueGreen && unproven > now.Policy.Parallelism {
		t.Fatalf("%d replicas are being replaced at once", unproven)
	}
	if now.BatchEnd != was.BatchEnd && was.BatchEnd > 0 && now.Policy.Delay > 0 && (was.Due.IsZero() || at.Before(was.Due)) {
		t.Fatalf("a batch began at %v, not after %v", at, was.Due)
	}
	idle := len(now.Tasks()) == 0 && !now.Ended
	if idle && now.Control != Paused && !now.Due.After(at) {
		t.Fatalf("nothing will happen to %+v", now)
	}
	if now.Outcome != "" && now.has(isUnproven) || now.Outcome == Undone && now.has(isReady) || now.Outcome == Completed && now.has(hasFailed) {
		t.Fatalf("the outcome is %s with %+v", now.Outcome, now.Targets)
	}
}

func TestRandomFailuresAndControls(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r, now, lost := anyRollout(t), epoch, map[int]bool{}
		step := func(ev Event) {
			ev.At = now
			// Every step starts from a stored checkpoint, and leaves its input alone.
			stored, _ := json.Marshal(r)
			var loaded Rollout
			if err := json.Unmarshal(stored, &loaded); err != nil {
				t.Fatal(err)
			}
			next := loaded.Step(ev)
			if !reflect.DeepEqual(loaded, r) {
				t.Fatalf("%+v came back as %+v", r, loaded)
			}
			for _, i := range ev.Lost {
				lost[i] = true
			}
			checkStep(t, r, next, now, lost)
			r = next
		}
		step(Event{})
		var seen []Task
		for range rapid.IntRange(0, 60).Draw(t, "steps") {
			seen = append(seen, r.Tasks()...)
			switch kind := rapid.IntRange(0, 19).Draw(t, "kind"); {
			case kind < 3:
				step(Event{Control: rapid.SampledFrom([]Control{Active, Active, Paused, Paused, CancelRequested}).Draw(t, "control")})
			case kind < 5 || len(r.Tasks()) == 0:
				now = now.Add(time.Second)
				step(Event{})
			case kind == 5: // An abandoned task's answer, or a breakdown.
				broken := Task{rapid.IntRange(0, len(r.Targets)-1).Draw(t, "target"), Ready}
				step(Event{Done: rapid.SampledFrom(append(seen, broken)).Draw(t, "stale"), Failure: Failure{ProcessFailed, "x"}})
			case kind == 6:
				step(Event{Done: rapid.SampledFrom(r.Tasks()).Draw(t, "failing"), Failure: Failure{StartFailed, "x"}})
			case kind == 7:
				step(Event{Lost: rapid.SliceOfN(rapid.IntRange(0, len(r.Targets)-1), 1, 4).Draw(t, "lost")})
			default:
				step(Event{Done: rapid.SampledFrom(r.Tasks()).Draw(t, "task")})
			}
		}

		// Once all is well, it ends; and completes, unless it was given up.
		for round := 0; !r.Ended || r.Controllable(); round++ {
			if now = now.Add(time.Second); round > 500 {
				t.Fatalf("%+v does not end", r)
			}
			step(Event{Control: Active})
			for _, task := range r.Tasks() {
				step(Event{Done: task})
			}
		}
		if r.Outcome != Completed && !r.RollingBack && r.Control != CancelRequested {
			t.Fatalf("the outcome is %s", r.Outcome)
		}
	})
}
