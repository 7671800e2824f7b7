package tunnel

import (
	"encoding/binary"
	"net/netip"
	"sync"
)

const (
	// Stand-ins are 127.128.0.0/9.
	firstStandIn = 127<<24 | standInCount
	standInCount = 1 << 23
	// maxStrangers bounds a generation of senders that are no peer's configured
	// endpoint. Anyone can send as one, but so does a peer behind NAT.
	maxStrangers = 8192
)

// A remote is a UDP address beyond the host, and the loopback address that stands for it.
type remote struct {
	address    netip.AddrPort
	standIn    netip.Addr
	pinned     bool
	generation int
}

// standIns is safe for concurrent use.
type standIns struct {
	mu         sync.Mutex
	byAddress  map[netip.AddrPort]*remote
	byStandIn  map[netip.Addr]*remote
	next       uint32
	generation int
	strangers  int // in this generation
}

func newStandIns() *standIns {
	return &standIns{byAddress: map[netip.AddrPort]*remote{}, byStandIn: map[netip.Addr]*remote{}}
}

// pin returns stand-ins for addresses, which last until a call that leaves them out.
func (s *standIns) pin(addresses []netip.AddrPort) map[netip.AddrPort]netip.Addr {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range s.byAddress {
		r.pinned = false
	}
	pinned := map[netip.AddrPort]netip.Addr{}
	for _, address := range addresses {
		r := s.byAddress[address]
		if r == nil {
			r = s.add(address)
		}
		r.pinned = true
		pinned[address] = r.standIn
	}
	return pinned
}

// heard returns the stand-in of a datagram's sender.
func (s *standIns) heard(from netip.AddrPort) netip.Addr {
	s.mu.Lock()
	defer s.mu.Unlock()
	if r := s.byAddress[from]; r != nil {
		r.generation = s.generation
		return r.standIn
	}
	if s.strangers == maxStrangers {
		s.forgetIdle()
	}
	s.strangers++
	return s.add(from).standIn
}

// behind returns whom standIn stands for, if anyone.
func (s *standIns) behind(standIn netip.Addr) (netip.AddrPort, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.byStandIn[standIn]
	if r == nil {
		return netip.AddrPort{}, false
	}
	r.generation = s.generation
	return r.address, true
}

func (s *standIns) add(address netip.AddrPort) *remote {
	r := &remote{address: address, generation: s.generation}
	for !r.standIn.IsValid() || s.byStandIn[r.standIn] != nil {
		// The last address is loopback's broadcast.
		s.next = (s.next + 1) % (standInCount - 1)
		r.standIn = netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, firstStandIn+s.next)))
	}
	s.byAddress[address], s.byStandIn[r.standIn] = r, r
	return r
}

// forgetIdle ends a generation, and drops the strangers that it did not use.
func (s *standIns) forgetIdle() {
	for address, r := range s.byAddress {
		if !r.pinned && r.generation != s.generation {
			delete(s.byAddress, address)
			delete(s.byStandIn, r.standIn)
		}
	}
	s.generation++
	s.strangers = 0
}
