package bpf

import (
	"net/netip"
	"testing"
)

func TestCountersFollowAContainerToItsNextVeth(t *testing.T) {
	h := newHost(t)
	p := ping(web, db, 1)
	h.carries(p)
	must(t, h.SetLink(web, webIndex))
	must(t, h.SetLink(web, spareIndex))
	h.want(h.send(web, p.frame()), dropped, p.frame())
	h.want(runFilters(t, spareIndex, p.frame(), h.hook(false)...), redirected, p.frame())
	h.wantTraffic(Traffic{Addr: web, Packets: 2, Bytes: 2 * size(p)})
}

func TestReusedIndexLeadsOnlyToItsNewContainer(t *testing.T) {
	h := newHost(t)
	p := ping(web, db, 1)
	h.carries(p)
	must(t, h.SetLink(db.Next(), dbIndex))
	h.want(h.send(web, p.frame()), passed, p.frame())
	h.wantTraffic(Traffic{Addr: db.Next()})
}

func TestForget(t *testing.T) {
	h := newHost(t)
	p := ping(web, cache, 1)
	h.carries(p, ping(web, db, 1), ping(db, cache, 1))
	must(t, h.Forget(func(addr netip.Addr) bool { return addr == db }))
	h.wantPairs(Pair{Client: web, Server: cache, Flows: 1, Packets: 1, Bytes: size(p)})
	h.want(h.send(web, p.toward(db).frame()), passed, p.toward(db).frame())
	must(t, h.SetLink(db, dbIndex))
	h.wantTraffic(Traffic{Addr: db})
}
