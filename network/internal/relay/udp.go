package relay

import (
	"container/list"
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// sessionIdle matches conntrack's timeout for an answered UDP flow.
	sessionIdle = 2 * time.Minute
	// maxSessions bounds the sockets that strangers can make one port hold.
	maxSessions = 1024
	maxDatagram = 1<<16 - 1
)

// buffers are borrowed for one datagram, so idle ports and sessions hold none.
var buffers = sync.Pool{New: func() any { return new([maxDatagram]byte) }}

// A flow is a client, and the address of the host that it wrote to. Replies
// must come from that address, or the client discards them.
type flow struct {
	client netip.AddrPort
	local  netip.Addr
}

// A session gives a flow its own socket to the container, by which replies
// are told apart.
type session struct {
	flow   flow
	target *member
	server *net.UDPConn
}

type udpRelay struct {
	Config
	socket  *net.UDPConn
	readers sync.WaitGroup

	mu       sync.Mutex
	sessions map[flow]*list.Element
	byUse    list.List // Of *session, the latest first.
}

func listenUDP(ctx context.Context, cfg Config) (*Relay, error) {
	lc := net.ListenConfig{Control: askForDestination}
	network, address := cfg.address("udp")
	conn, err := lc.ListenPacket(ctx, network, address)
	if err != nil {
		return nil, err
	}
	cfg.Port = uint16(conn.LocalAddr().(*net.UDPAddr).Port)
	u := &udpRelay{Config: cfg, socket: conn.(*net.UDPConn), sessions: map[flow]*list.Element{}}
	return start(conn, cfg.Port, func() { u.serve(ctx) }), nil
}

func (u *udpRelay) serve(ctx context.Context) {
	control := make([]byte, unix.CmsgSpace(unix.SizeofInet6Pktinfo))
	for {
		err := whenReadable(u.socket, func(buf []byte) error {
			n, controlLen, _, client, err := u.socket.ReadMsgUDPAddrPort(buf, control)
			if err == nil {
				u.deliver(ctx, flow{client, destinationIn(control[:controlLen])}, buf[:n])
			}
			return err
		})
		if err != nil && !u.survive(err) {
			break
		}
	}
	u.mu.Lock()
	for u.byUse.Len() > 0 {
		u.evict(u.byUse.Back())
	}
	u.mu.Unlock()
	u.readers.Wait()
}

// deliver drops the datagram if it must, as any network may.
func (u *udpRelay) deliver(ctx context.Context, f flow, datagram []byte) {
	u.mu.Lock()
	defer u.mu.Unlock()
	var target *member
	entry := u.sessions[f]
	if entry != nil {
		target = entry.Value.(*session).target
	}
	if entry != nil && target.left.Load() {
		u.evict(entry)
		entry = nil
	}
	if entry == nil {
		target = u.Targets.take(nil, false).member
	}
	if target == nil || !u.Admit(f.client.Addr().Unmap(), target.addr.Addr()) {
		return
	}
	if entry == nil {
		server, err := u.Dialer.DialUDP(ctx, "udp4", netip.AddrPort{}, target.addr)
		if err != nil {
			u.Log.Debug("relay cannot open a session", "target", target.addr, "error", err)
			return
		}
		if u.byUse.Len() == maxSessions {
			u.evict(u.byUse.Back())
		}
		entry = u.byUse.PushFront(&session{f, target, server})
		u.sessions[f] = entry
		u.readers.Go(func() { u.returnReplies(entry) })
	}
	u.byUse.MoveToFront(entry)
	server := entry.Value.(*session).server
	_ = server.SetReadDeadline(time.Now().Add(sessionIdle))
	// A refusal is news of an earlier datagram, and keeps this one from going.
	if _, err := server.Write(datagram); errors.Is(err, unix.ECONNREFUSED) {
		_, _ = server.Write(datagram)
	}
}

func (u *udpRelay) returnReplies(entry *list.Element) {
	s := entry.Value.(*session)
	control := sourceControl(s.flow.local)
	for {
		err := whenReadable(s.server, func(buf []byte) error {
			n, err := s.server.Read(buf)
			if err == nil {
				_ = s.server.SetReadDeadline(time.Now().Add(sessionIdle))
				_, _, _ = u.socket.WriteMsgUDPAddrPort(buf[:n], control, s.flow.client)
			}
			return err
		})
		if err != nil && !errors.Is(err, unix.ECONNREFUSED) {
			break
		}
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.sessions[s.flow] == entry {
		u.evict(entry)
	}
}

// evict needs u.mu.
func (u *udpRelay) evict(entry *list.Element) {
	s := u.byUse.Remove(entry).(*session)
	delete(u.sessions, s.flow)
	_ = s.server.Close()
}

// whenReadable waits for a datagram on conn, then lends read a buffer.
func whenReadable(conn syscall.Conn, read func(buf []byte) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var pending error
	err = raw.Read(func(fd uintptr) bool {
		_, _, pending = unix.Recvfrom(int(fd), nil, unix.MSG_PEEK)
		return pending != unix.EAGAIN
	})
	if err := errors.Join(err, pending); err != nil {
		return err
	}
	buf := buffers.Get().(*[maxDatagram]byte)
	defer buffers.Put(buf)
	return read(buf[:])
}
