package resolver

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
)

const (
	// serverTimeout leaves time for a second server within the five seconds
	// that a C library waits.
	serverTimeout = 2 * time.Second
	// maxInFlight bounds the sockets that containers can make yoq hold.
	maxInFlight = 512
)

// upstream forwards queries to the host's name servers.
type upstream struct {
	confPath string
	self     netip.Addr
	slots    chan struct{}
	life     context.Context
	abandon  context.CancelFunc
}

func newUpstream(confPath string, self netip.Addr) *upstream {
	u := &upstream{confPath: confPath, self: self, slots: make(chan struct{}, maxInFlight)}
	u.life, u.abandon = context.WithCancel(context.Background())
	return u
}

// exchange asks each server in turn until one is of help. If none is, it
// returns the last reply there was.
func (u *upstream) exchange(query *dns.Msg, transport string) (*dns.Msg, error) {
	select {
	case u.slots <- struct{}{}:
		defer func() { <-u.slots }()
	default:
		return nil, errors.New("too many queries are waiting for the host's name servers")
	}

	// Reading the file costs less than the round trip, and follows a laptop
	// from one network to the next. A missing file is an empty one.
	conf, _ := os.ReadFile(u.confPath)
	var last *dns.Msg
	err := errors.New(u.confPath + " lists no name server but yoq's own")
	for _, server := range nameServers(string(conf), u.self) {
		var reply *dns.Msg
		if reply, err = u.ask(server, query, transport); err != nil {
			continue
		}
		last = reply
		if reply.Rcode != dns.RcodeServerFailure && reply.Rcode != dns.RcodeRefused {
			break
		}
	}
	if last == nil {
		return nil, err
	}
	return last, nil
}

func (u *upstream) ask(server netip.Addr, query *dns.Msg, transport string) (*dns.Msg, error) {
	client := dns.Client{Net: transport, Timeout: serverTimeout}
	conn, err := client.DialContext(u.life, netip.AddrPortFrom(server, Port).String())
	if err != nil {
		return nil, err
	}
	hangUp := func() { _ = conn.Close() }
	defer hangUp()
	defer context.AfterFunc(u.life, hangUp)()

	// The container's id may be guessable; the one on the wire must not be.
	outgoing := *query
	outgoing.Id = dns.Id()
	reply, _, err := client.ExchangeWithConn(&outgoing, conn)
	if err != nil {
		return nil, err
	}
	reply.Id = query.Id
	return reply, nil
}

// nameServers returns the servers that a resolv.conf lists, less self, which
// would loop. Listing none means the local machine, as it does to libc.
func nameServers(conf string, self netip.Addr) []netip.Addr {
	var servers []netip.Addr
	for line := range strings.Lines(conf) {
		if comment := strings.IndexAny(line, "#;"); comment >= 0 {
			line = line[:comment]
		}
		if fields := strings.Fields(line); len(fields) >= 2 && fields[0] == "nameserver" {
			if addr, err := netip.ParseAddr(fields[1]); err == nil {
				servers = append(servers, addr.Unmap())
			}
		}
	}
	if len(servers) == 0 {
		servers = append(servers, netip.AddrFrom4([4]byte{127, 0, 0, 1}))
	}
	return slices.DeleteFunc(servers, func(addr netip.Addr) bool { return addr == self })
}
