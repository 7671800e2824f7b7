package bpf

import "testing"

func (h *host) wantMarked(frame, want []byte, priority uint32) {
	h.t.Helper()
	got := runFilters(h.t, webIndex, frame, append(h.hook(false), h.CollectiveFilter())...)
	h.want(got, redirected, want)
	if got.priority != priority {
		h.t.Fatalf("priority is %d, want %d", got.priority, priority)
	}
}

// marked returns p with AF42 for its DSCP, and its own ECN bits.
func marked(p packet) packet {
	p.tos = 36<<2 | p.tos&3
	return p
}

func TestMarksCollectiveTraffic(t *testing.T) {
	h := newHost(t)
	h.serve(vip, db)
	for _, p := range []packet{tcp(at(web, 1024), at(db, 1024), syn), udp(at(web, 65535), at(vip, 4791))} {
		for _, p.tos = range []uint8{0, 1, 2, 3, 36 << 2, 0xff} {
			h.wantMarked(p.frame(), marked(p).toward(db).frame(), 6)
		}
		for i, fragment := range p.fragments() {
			h.wantMarked(fragment, marked(p).toward(db).fragments()[i], 6)
		}
	}
}

func TestLeavesOtherTrafficUnmarked(t *testing.T) {
	h := newHost(t)
	for _, p := range []packet{
		tcp(at(web, 40000), at(db, 1023), syn),
		tcp(at(web, 1023), at(db, 2049), syn),
		ping(web, db, 40000),
		udp(at(db, 40000), at(web, 40000)).refusal(),
	} {
		h.wantMarked(p.frame(), p.frame(), 0)
	}
}
