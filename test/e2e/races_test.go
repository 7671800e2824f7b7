package e2e

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

func TestParallelFirstRuns(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		const runs = 50
		results := make([]testhost.Result, runs)
		var all sync.WaitGroup
		for i := range results {
			all.Go(func() { results[i] = h.Try(h.Command("yoq", "run", "-q", "-d", testhost.Busybox, "sleep", "600")) })
		}
		all.Wait()
		for _, r := range results {
			if r.Status != 0 || r.Stderr != "" {
				t.Errorf("a run gave %+v", r)
			}
		}

		ids := strings.Fields(h.Yoq("ps", "-q"))
		addresses := strings.Fields(h.Yoq(append([]string{"inspect", "-f", "{{.NetworkSettings.IPAddress}}"}, ids...)...))
		if slices.Sort(addresses); len(slices.Compact(addresses)) != runs {
			t.Errorf("%d containers have the addresses %v", len(ids), addresses)
		}
		layers, _ := filepath.Glob(filepath.Join(h.State(), "layers/*")) // The pattern is well-formed.
		if fetched := h.Registry.Requests("GET /v2/busybox/blobs/"); len(layers) != 1 || fetched != 2 {
			t.Errorf("stored %v after %d requests; want one layer, and one request each for it and the config", layers, fetched)
		}
		h.CheckNoStrays()
		h.Yoq(append([]string{"rm", "-f"}, ids...)...)
	})
}

func TestPruneSparesWhatIsInUse(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		id := h.Yoq("create", testhost.Busybox, "echo", "whole")
		h.Yoq("rmi", "-f", testhost.Busybox)

		// Prune runs without a break while another image goes from absent to running.
		done := make(chan struct{})
		var pruning sync.WaitGroup
		pruning.Go(func() {
			for range 1000 {
				select {
				case <-done:
					return
				default:
					if got := h.Try(h.Command("yoq", "prune", "-a")); got.Status != 0 {
						t.Errorf("prune: %+v", got)
					}
				}
			}
		})
		for range 2 {
			if got := h.Try(h.Command("yoq", "run", "--rm", testhost.Debian, "bash", "-c", "echo whole")); got.Stdout != "whole\n" {
				t.Errorf("a run beside prune: %+v", got)
			}
		}
		close(done)
		pruning.Wait()

		if got := h.Yoq("start", "-a", id); got != "whole" {
			t.Errorf("the container whose image lost its name printed %q", got)
		}
		h.Yoq("rm", id)
	})
}

func numberFromEnv(t *testing.T, name string, fallback int) int {
	t.Helper()
	n, err := strconv.Atoi(cmp.Or(os.Getenv(name), strconv.Itoa(fallback)))
	check(t, err)
	return n
}

// TestRandomKills runs random commands, and kills the command, a supervisor or
// the keeper at a random moment of each. `make test-kills` runs a thousand.
func TestRandomKills(t *testing.T) {
	kills, seed := numberFromEnv(t, "YOQ_TEST_KILLS", 8), numberFromEnv(t, "YOQ_TEST_SEED", 1)
	config := testhost.Config{Timeout: 6*testhost.Patience + time.Duration(kills)*5*time.Second}
	testhost.Both(t, config, func(t *testing.T, h *testhost.Host) {
		random := rand.New(rand.NewPCG(uint64(seed), uint64(h.UID())))
		h.Registry.Put(victim, busyboxWith(t, h, compressed(t, archive(t, file("own", strings.Repeat("x", 1<<20))))))
		b := startBystander(t, h)
		durations := map[string]time.Duration{}
		for landed := 0; landed < kills; {
			name := fmt.Sprint("box", random.IntN(3)) // Not hex, or it could be the start of another's id.
			commands := [][]string{
				{"pull", victimImage}, {"rmi", "-f", victimImage}, {"prune"},
				{"run", "--rm", victimImage, "test", "-s", "/own"},
				{"run", "-d", "--name", name, "--init", "-p", "80", victimImage, "sleep", "600"},
				{"stop", name}, {"restart", name}, {"rm", "-f", name},
			}
			command := commands[random.IntN(len(commands))]
			target := []string{"", "", "yoq-supervisor", "yoq-keeper", "yoq-"}[random.IntN(5)]
			others := slices.DeleteFunc(running(h), func(n string) bool { return n == name })

			// The kill falls anywhere within the time that the command last took.
			kind := command[0] + command[len(command)-1][:1]
			delay := time.Duration(random.Float64() * float64(cmp.Or(durations[kind], time.Second)))
			t.Logf("%v: kill %q after %v", command, target, delay)
			if took, hit := killDuring(t, h, command, target, delay); hit {
				landed++
			} else {
				durations[kind] = took
			}

			h.CheckNoStrays()
			b.check()
			if now := running(h); slices.ContainsFunc(others, func(n string) bool { return !slices.Contains(now, n) }) {
				t.Fatalf("%v were running, and now only %v", others, now)
			}
		}
		h.Yoq("run", "--rm", victimImage, "test", "-s", "/own")
		h.Yoq("rm", "-f", "box0", "box1", "box2")
		b.finish()
	})
}

// running leaves out unnamed containers, which end by themselves.
func running(h *testhost.Host) []string {
	return strings.Fields(h.Yoq("ps", "--filter", "name=^(box[0-2]|bystander)$", "--format", "{{.Names}}"))
}

// killDuring kills the processes whose command starts with target, or the
// command itself if that is empty, unless the command is done first.
func killDuring(t *testing.T, h *testhost.Host, command []string, target string, delay time.Duration) (took time.Duration, hit bool) {
	cmd, start := h.Command("yoq", command...), time.Now()
	cmd.Stderr = t.Output()
	check(t, cmd.Start())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_ = cmd.Wait() // It may fail, as in stopping what is not there.
	}()
	select {
	case <-ended:
		return time.Since(start), false
	case <-time.After(delay):
	}
	if target == "" {
		_ = cmd.Process.Signal(unix.SIGKILL) // It may have just exited.
	} else {
		killOnHost(h, target)
	}
	<-ended
	return 0, true
}
