// Package resolver is the name server that containers use. It answers for
// their names, exactly as the kernel's program does, and forwards the rest to
// the host's name servers.
package resolver

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"yoq/network/internal/dataplane"
)

const (
	// Port is where the server listens.
	Port = 53
	// TTL is short because a name moves when its container is replaced.
	TTL = time.Second
	// udpSize is the EDNS size that avoids fragmentation on any path.
	udpSize = 1232
)

// A Gate has a say in the queries that are forwarded. Names are in lower case,
// with no final dot.
type Gate interface {
	// MayResolve reports whether the client may ask for name.
	MayResolve(client netip.Addr, name string) bool
	// Resolved learns of an answer before the client does.
	Resolved(client netip.Addr, name string, addrs []netip.Addr) error
}

// Server serves UDP and TCP. It is safe for concurrent use.
type Server struct {
	udp      net.PacketConn
	tcp      net.Listener
	running  []*dns.Server
	upstream *upstream
	gate     Gate
	log      *slog.Logger

	answered, forwarded atomic.Uint64

	// Names are those that it answers for.
	Names Table
}

// Listen binds addr in the calling thread's network namespace. It hears only
// what arrives on the named link, so that no other host can use it as an open
// resolver. Queries wait until [Server.Start], and are forwarded from the
// process's own namespace.
func Listen(addr netip.Addr, link string, gate Gate, log *slog.Logger) (*Server, error) {
	lc := net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) (err error) {
		if closed := conn.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), link) }); closed != nil {
			return closed
		}
		return os.NewSyscallError("bind to "+link, err)
	}}
	lc.SetMultipathTCP(false)
	address := netip.AddrPortFrom(addr, Port).String()

	udp, err := lc.ListenPacket(context.Background(), "udp4", address)
	if err != nil {
		return nil, explainListen(address, err)
	}
	tcp, err := lc.Listen(context.Background(), "tcp4", address)
	if err != nil {
		return nil, errors.Join(explainListen(address, err), udp.Close())
	}
	return &Server{
		udp:      udp,
		tcp:      bounded(tcp),
		upstream: newUpstream("/etc/resolv.conf", addr),
		gate:     gate,
		log:      log,
	}, nil
}

func explainListen(address string, err error) error {
	if errors.Is(err, unix.EADDRINUSE) {
		return fmt.Errorf("serve names on %s: %w; stop the yoq that uses another state directory, "+
			"or have the host's name server listen on its own addresses only", address, unix.EADDRINUSE)
	}
	return fmt.Errorf("serve names on %s: %w", address, err)
}

// Start begins answering.
func (s *Server) Start() error {
	for _, server := range []*dns.Server{{PacketConn: s.udp}, {Listener: s.tcp}} {
		started, ended := make(chan struct{}), make(chan error, 1)
		server.Handler = dns.HandlerFunc(s.serve)
		server.UDPSize = udpSize
		server.NotifyStartedFunc = func() { close(started) }
		go func() {
			err := server.ActivateAndServe()
			if err != nil {
				s.log.Error("name server stopped", "error", err)
			}
			ended <- err
		}()
		select {
		case <-started:
			s.running = append(s.running, server)
		case err := <-ended:
			return fmt.Errorf("serve names: %w", err)
		}
	}
	return nil
}

// Close abandons the queries being forwarded and frees the address.
func (s *Server) Close() (err error) {
	s.upstream.abandon()
	for _, server := range s.running {
		err = errors.Join(err, server.Shutdown())
	}
	// Shutdown has closed those that were started.
	_ = s.udp.Close()
	_ = s.tcp.Close()
	return err
}

// Counts returns how many queries were for known names, and how many were not.
func (s *Server) Counts() (answered, forwarded uint64) {
	return s.answered.Load(), s.forwarded.Load()
}

func (s *Server) serve(w dns.ResponseWriter, query *dns.Msg) {
	reply := s.resolve(query, w.RemoteAddr())
	if w.RemoteAddr().Network() == "udp" {
		size := dns.MinMsgSize
		if opt := query.IsEdns0(); opt != nil {
			size = int(opt.UDPSize())
		}
		reply.Truncate(size)
	} else {
		reply.Compress = true
	}
	if err := w.WriteMsg(reply); err != nil {
		s.log.Debug("send DNS reply", "client", w.RemoteAddr(), "error", err)
	}
}

func (s *Server) resolve(query *dns.Msg, from net.Addr) *dns.Msg {
	switch opt := query.IsEdns0(); {
	case query.Opcode != dns.OpcodeQuery:
		return replyTo(query, dns.RcodeNotImplemented)
	case len(query.Question) != 1:
		return replyTo(query, dns.RcodeFormatError)
	case opt != nil && opt.Version() != 0:
		return replyTo(query, dns.RcodeBadVers)
	}
	question := query.Question[0]
	name := nameIn(question)
	client := clientAt(from)
	addr, known := s.Names.lookUp(client, name)
	if !known || question.Qclass != dns.ClassINET && addr != dataplane.Absent() {
		return s.forward(query, from.Network(), client, name)
	}

	s.answered.Add(1)
	reply := replyTo(query, dns.RcodeSuccess)
	reply.Authoritative = true
	if addr == dataplane.Absent() {
		reply.Rcode = dns.RcodeNameError
	} else if question.Qtype == dns.TypeA || question.Qtype == dns.TypeANY {
		reply.Answer = []dns.RR{&dns.A{
			Hdr: dns.RR_Header{Name: question.Name, Rrtype: dns.TypeA, Class: dns.ClassINET, Ttl: uint32(TTL / time.Second)},
			A:   addr.AsSlice(),
		}}
	}
	return reply
}

func clientAt(from net.Addr) netip.Addr {
	return from.(interface{ AddrPort() netip.AddrPort }).AddrPort().Addr().Unmap()
}

// nameIn writes a dot within a label as a number, lest the one label
// "a.example" under "com" pass for a name beneath example.com.
func nameIn(question dns.Question) string {
	name := strings.ToLower(question.Name)
	if strings.Contains(name, `\`) {
		name = strings.NewReplacer(`\\`, `\\`, `\.`, `\046`).Replace(name)
	}
	return strings.TrimSuffix(name, ".")
}

func (s *Server) forward(query *dns.Msg, transport string, client netip.Addr, name string) *dns.Msg {
	if !s.gate.MayResolve(client, name) {
		return replyTo(query, dns.RcodeNameError) // musl would ignore a refusal, and wait.
	}
	s.forwarded.Add(1)
	reply, err := s.upstream.exchange(query, transport)
	if err == nil {
		err = s.gate.Resolved(client, name, addressesIn(reply))
	}
	if err != nil {
		s.log.Debug("forward DNS query", "name", name, "error", err)
		return replyTo(query, dns.RcodeServerFailure)
	}
	return reply
}

// addressesIn returns an answer's addresses, at the end of whatever aliases.
func addressesIn(reply *dns.Msg) (addrs []netip.Addr) {
	for _, record := range reply.Answer {
		if a, ok := record.(*dns.A); ok {
			if addr, ok := netip.AddrFromSlice(a.A.To4()); ok {
				addrs = append(addrs, addr)
			}
		}
	}
	return addrs
}

func replyTo(query *dns.Msg, rcode int) *dns.Msg {
	reply := new(dns.Msg).SetRcode(query, rcode)
	reply.RecursionAvailable = true
	if opt := query.IsEdns0(); opt != nil {
		reply.SetEdns0(udpSize, opt.Do())
	}
	return reply
}
