//go:build bench

package bench

import (
	"fmt"
	"slices"
	"testing"

	"yoq/test/testhost"
)

const fewServices, manyServices = 10, 10_000

// TestConnections opens and closes TCP connections through virtual addresses.
func TestConnections(t *testing.T) {
	testhost.AllModes(t, benchHost, func(t *testing.T, h *testhost.Host) {
		defer removeAll(h)
		ours, theirs := raceConnections(t, h, yoqContainer(h, "client"), fewServices, dialThroughDNAT(t, h), 201)
		reportRates(t, thousands, ours, "nftables DNAT", theirs, withBPF(h, 1))
	})
}

// TestManyServices compares connections spread over 10,000 services with the
// same over 10. One network cannot have both at once, so they alternate only
// every few seconds, and an unchanging DNAT takes the short turns with each to
// tell how fast the machine was meanwhile.
func TestManyServices(t *testing.T) {
	testhost.AllModes(t, benchHost, func(t *testing.T, h *testhost.Host) {
		defer removeAll(h)
		client, yardstick := yoqContainer(h, "client"), dialThroughDNAT(t, h)
		absolute, relative := map[int]rates{}, map[int]rates{}
		for _, services := range slices.Repeat([]int{fewServices, manyServices}, 3) {
			ours, theirs := raceConnections(t, h, client, services, yardstick, 41)
			absolute[services] = append(absolute[services], ours...)
			relative[services] = append(relative[services], ours.over(theirs)...)
		}
		ratio, target := relative[manyServices].median()/relative[fewServices].median(), withBPF(h, 0.9)
		report(t, row{
			thousands(absolute[manyServices].median()), "with 10 " + thousands(absolute[fewServices].median()),
			ratio, target.String(), ratio < float64(target),
		})
	})
}

func dialThroughDNAT(t *testing.T, h *testhost.Host) *dialer {
	bare := newBareBridge(t, h)
	d := newDialer(t, bare.client, bare.server, bare.translate(h, fewServices))
	t.Cleanup(d.close)
	return d
}

// raceConnections has client take turns with peer, while one container backs that many services.
func raceConnections(t *testing.T, h *testhost.Host, client container, services int, peer *dialer, rounds int) (ours, theirs rates) {
	var names, flags []string
	for i := range services {
		names = append(names, fmt.Sprint("service", i))
		flags = append(flags, "--network-alias="+names[i])
	}
	server := yoqContainer(h, "server", flags...)
	defer h.Yoq("rm", "-f", "server")
	d := newDialer(t, client.network(), server.network(), client.virtualAddresses(t, names...))
	defer d.close()

	results := takeTurns(rounds, d.turn, peer.turn)
	return results[0], results[1]
}
