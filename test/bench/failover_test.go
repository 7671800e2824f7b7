//go:build bench

package bench

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"yoq/test/testhost"
)

// TestFailover cuts the power of the leader's machine, and times `yoq config set` on the others until it succeeds.
func TestFailover(t *testing.T) {
	const rounds, target = 11, 5 * time.Second
	testhost.Run(t, benchHost, func(t *testing.T, h *testhost.Host) {
		h.Setenv("YOQ_JOIN_TOKEN", rand.Text()+rand.Text())
		h.Setenv("YOQ_API_TOKEN", strings.Repeat("0123456789abcdef", 4))
		var machines []*testhost.Machine
		var peers []string
		for i := range 3 {
			machines = append(machines, h.AddMachine(fmt.Sprint("server", i+1), false))
			peers = append(peers, fmt.Sprint(i+1, "@", machines[i].Addr))
		}
		start := func(i int) {
			machines[i].Start(machines[i].Command("yoq", "init-server", "--id", fmt.Sprint(i+1), "--peers", strings.Join(peers, ",")))
		}
		for i := range machines {
			start(i)
		}
		var waits samples
		for round := range rounds {
			var leader int
			h.Eventually(func() error {
				roles := make([]string, len(machines))
				for i, m := range machines {
					if roles[i] = h.Try(h.Command("yoq", "cluster", "status", "--server", m.Addr)).Stdout; strings.Contains(roles[i], "is a leader") {
						leader = i
					}
				}
				if all := strings.Join(roles, ""); strings.Count(all, "is a follower") != 2 || !strings.Contains(all, "is a leader") {
					return errors.New(all)
				}
				return nil
			})
			time.Sleep(time.Second) // The last to start catches up.
			others := machines[(leader+1)%3].Addr + "," + machines[(leader+2)%3].Addr
			machines[leader].PowerOff()
			waits.time(func() { h.Yoq("config", "set", "round", "--value", fmt.Sprint(round), "--server", others) })
			machines[leader].PowerOn()
			start(leader)
		}
		worst := slices.Max(waits)
		report(t, row{yoq: fmt.Sprintf("%s, at worst %d ms", waits, worst.Milliseconds()), target: "at worst " + target.String(), missed: worst > target})
	})
}
