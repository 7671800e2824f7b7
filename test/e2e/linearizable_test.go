package e2e

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"golang.org/x/sys/unix"

	"yoq/internal/cluster/trust"
	"yoq/internal/cluster/wire"
	"yoq/internal/container"
	"yoq/test/testhost"
)

// An access reads a config or, with a value, writes it.
type access struct{ key, value string }

var registers = porcupine.Model{
	Partition: func(history []porcupine.Operation) (parts [][]porcupine.Operation) {
		byKey := map[string][]porcupine.Operation{}
		for _, op := range history {
			byKey[op.Input.(access).key] = append(byKey[op.Input.(access).key], op)
		}
		return slices.Collect(maps.Values(byKey))
	},
	Init: func() any { return "" },
	Step: func(state, input, output any) (bool, any) {
		if value := input.(access).value; value != "" {
			return true, value
		}
		return output == state, state
	},
}

// A history is what some clients have asked and been told.
type history struct {
	began time.Time
	mu    sync.Mutex
	ops   []porcupine.Operation
	// acknowledged has each write's value, by the version that it was given.
	acknowledged map[container.ConfigRef]string
	reused       []container.ConfigRef
}

func clientOf(servers ...*member) *wire.Client {
	client := wire.NewClient(clusterToken, trust.Bearer(sha256.Sum256([]byte(clusterToken))), servers[0].Addr+":7700")
	for _, s := range servers {
		client.Learn(s.Addr + ":7700")
	}
	return client
}

func readConfig(ctx context.Context, c *wire.Client, ref string) (string, error) {
	body, err := c.Open(ctx, http.MethodGet, "/v1/configs/"+ref, nil)
	if wire.StatusOf(err) == http.StatusNotFound {
		return "", nil
	} else if err != nil {
		return "", err
	}
	defer body.Close()
	content, err := io.ReadAll(body)
	return string(content), err
}

// do records an access, unless it is sure to have had no effect.
func (h *history) do(c *wire.Client, a access) (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	op := porcupine.Operation{Input: a, Call: int64(time.Since(h.began))}
	var ref container.ConfigRef
	if a.value == "" {
		op.Output, err = readConfig(ctx, c, a.key)
	} else {
		ref, err = wire.Upload[container.ConfigRef](ctx, c, http.MethodPut, "/v1/configs/"+a.key, []byte(a.value))
	}
	if op.Return = int64(time.Since(h.began)); a.value != "" && wire.Unsure(err) {
		op.Return = math.MaxInt64 // It may take effect at any time.
	} else if err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.ops = append(h.ops, op); ref.Version != 0 {
		if h.acknowledged[ref] != "" {
			h.reused = append(h.reused, ref)
		}
		h.acknowledged[ref] = a.value
	}
	return err
}

func TestClusterIsLinearizable(t *testing.T) {
	rounds, seed := numberFromEnv(t, "YOQ_TEST_FAULTS", 3), uint64(numberFromEnv(t, "YOQ_TEST_SEED", 1))
	config := testhost.Config{Rootless: true, Offline: true, Timeout: time.Duration(6+rounds) * testhost.Patience}
	testhost.Run(t, config, func(t *testing.T, h *testhost.Host) {
		r := startCluster(t, h, 3, 3)
		seen := &history{began: time.Now(), acknowledged: map[container.ConfigRef]string{}}
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		var clients sync.WaitGroup
		for i := range 6 {
			clients.Go(func() {
				random := rand.New(rand.NewPCG(seed, uint64(i)))
				// Half keep to one server, so that one that is cut off is still asked.
				for n, c := 0, clientOf(r.servers[i%3]); ctx.Err() == nil; n++ {
					a := access{key: fmt.Sprint("key", int(time.Since(seen.began).Seconds()/10), "-", random.IntN(3))}
					if random.IntN(2) == 0 {
						a.value = fmt.Sprint(i, ".", n)
					}
					if i < 3 {
						c = c.With(clusterToken, r.servers[i].Addr+":7700")
					}
					_ = seen.do(c, a) // Faults make many fail.
					time.Sleep(time.Duration(random.IntN(200)) * time.Millisecond)
				}
			})
		}

		random, slowest := rand.New(rand.NewPCG(seed, 99)), map[string]time.Duration{}
		for round := range rounds {
			victim := r.leader()
			if round >= 3 && random.IntN(3) == 0 {
				victim = slices.Concat(r.servers, r.agents)[random.IntN(6)]
			}
			kind := faults[round%3]
			if round >= 3 {
				kind = faults[random.IntN(len(faults))]
			}
			heal := strike(r, victim, kind)
			began, others := time.Now(), slices.DeleteFunc(slices.Clone(r.servers), func(s *member) bool { return s == victim })
			h.Eventually(func() error { return seen.do(clientOf(others...), access{"probe", fmt.Sprint(time.Since(seen.began))}) })
			slowest[string(kind)] = max(slowest[string(kind)], time.Since(began).Round(time.Millisecond))
			time.Sleep(time.Duration(500+random.IntN(1000)) * time.Millisecond)
			heal()
			time.Sleep(time.Duration(random.IntN(2000)) * time.Millisecond)
		}
		stop()
		clients.Wait()

		for _, s := range r.servers { // What is left must come from the disks.
			s.stop(unix.SIGKILL)
		}
		for _, s := range r.servers {
			s.start()
		}
		r.leader()
		c := clientOf(r.servers...)
		c.Patience = testhost.Patience
		for ref, value := range seen.acknowledged {
			if got, err := readConfig(t.Context(), c, ref.String()); err != nil || got != value {
				t.Errorf("%s was acknowledged as %q, and is %q (%v)", ref, value, got, err)
			}
		}
		t.Logf("%d faults, %d operations, %d writes acknowledged; the longest waits for a write: %v", rounds, len(seen.ops), len(seen.acknowledged), slowest)
		if verdict := porcupine.CheckOperationsTimeout(registers, seen.ops, 5*time.Minute); verdict != porcupine.Ok || len(seen.reused) > 0 || len(seen.acknowledged) == 0 {
			t.Errorf("with seed %d the history is %s, and the versions %v were given twice", seed, verdict, seen.reused)
		}
	})
}

type fault string

var faults = []fault{"kill", "partition", "loss", "power", "freeze"}

func strike(r *rig, victim *member, kind fault) (heal func()) {
	switch kind {
	case "kill":
		victim.stop(unix.SIGKILL)
		return victim.start
	case "freeze": // It wakes still sure that it leads.
		check(r.t, victim.cmd.Process.Signal(unix.SIGSTOP))
		return func() { check(r.t, victim.cmd.Process.Signal(unix.SIGCONT)) }
	case "partition": // Clients still reach it.
		victim.Filter("iif eth0 ip saddr != " + testhost.LANAddr + " drop")
		return func() { victim.Filter() }
	case "loss":
		for _, s := range r.servers {
			s.Filter("iif eth0 numgen random mod 100 < 15 drop")
		}
		return func() {
			for _, s := range r.servers {
				s.Filter()
			}
		}
	}
	victim.PowerOff()
	return func() {
		victim.PowerOn()
		victim.start()
	}
}
