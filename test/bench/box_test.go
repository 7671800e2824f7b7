//go:build bench

package bench

import (
	"testing"

	"yoq/test/testhost"
)

func TestBoxEntry(t *testing.T) {
	testhost.Both(t, benchHost, func(t *testing.T, h *testhost.Host) {
		defer removeAll(h)
		peer := newPodman(t, h)
		peer.container("idle")
		h.Yoq("box", "--image", testhost.Busybox, "--", "true")
		var ours, theirs samples
		for range 21 {
			ours.time(func() { h.Yoq("box", "--", "true") })
			theirs.time(func() { peer.do("exec", "idle", "true") })
		}
		reportAgainst(t, "podman", ours, theirs, 4)
	})
}
