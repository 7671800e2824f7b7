//go:build bench

package bench

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"yoq/test/testhost"
)

// TestNames has one container ask for another's name as fast as it is answered.
// Each server is given the client that suits it best. The kernel answers on the
// sender's core, while a server process needs one left free. And unless dnsperf
// runs as a batch job, each answer has its receiver preempt its sender.
func TestNames(t *testing.T) {
	testhost.AllModes(t, benchHost, func(t *testing.T, h *testhost.Host) {
		defer removeAll(h)
		yoqContainer(h, "server")
		ours := dnsperf(t, h, yoqContainer(h, "client"), "server")

		// podman's default network has no names.
		podman := newPodman(t, h)
		podman.do("network", "create", "named")
		podman.container("server", "--network", "named")
		theirs := dnsperf(t, h, podman.container("client", "--network", "named"), "server")

		var turns []turn
		for _, policy := range []string{"other", "batch"} {
			for _, threads := range []string{"1", "2"} {
				turns = append(turns, ours(policy, threads), theirs(policy, threads))
			}
		}
		r := takeTurns(13, turns...)
		oursPlain, theirsPlain := better(r[0], r[2]), better(r[1], r[3])
		t.Logf("with the default scheduling alone, the ratio is %.2f", oursPlain.over(theirsPlain).median())
		oursBest, theirsBest := better(oursPlain, better(r[4], r[6])), better(theirsPlain, better(r[5], r[7]))
		reportRates(t, thousands, oursBest, "aardvark-dns", theirsBest, withBPF(h, 3))
	})
}

var dnsperfResult = regexp.MustCompile(`(?s)Response codes: +NOERROR \d+ \(100\.00%\)\n.*Queries per second: +([\d.]+)`)

// dnsperf returns a maker of turns, which give answers per second.
func dnsperf(t *testing.T, h *testhost.Host, client container, name string) func(policy, threads string) turn {
	h.Eventually(func() error {
		_, err := client.resolve(t, name)
		return err
	})
	queries := filepath.Join(t.TempDir(), "queries")
	check(t, os.WriteFile(queries, []byte(strings.Repeat(name+" A\n", 1000)), 0o644))
	server := client.nameServer(t)
	return func(policy, threads string) turn {
		return func() float64 {
			output := h.Output(client.network().command("chrt", "--"+policy, "0",
				"dnsperf", "-s", server, "-d", queries, "-l", "0.3", "-T", threads, "-c", threads))
			result := dnsperfResult.FindStringSubmatch(output)
			if result == nil {
				t.Fatalf("not every answer was NOERROR:\n%s", output)
			}
			rate, err := strconv.ParseFloat(result[1], 64)
			check(t, err)
			return rate
		}
	}
}
