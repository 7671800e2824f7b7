package network

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// join makes n a backend of a service, and returns the virtual address.
func (w *world) join(n node, service string) netip.Addr {
	w.Helper()
	ep := w.update(n, func(ep *Endpoint) { ep.Services = append(ep.Services, Service{Name: service}) })
	return ep.Services[len(ep.Services)-1].Addr
}

// rule replaces n's rules with some written "allow db".
func (w *world) rule(n node, rules ...string) {
	w.Helper()
	w.update(n, func(ep *Endpoint) {
		ep.Rules = nil
		for _, rule := range rules {
			action, target, _ := strings.Cut(rule, " ")
			ep.Rules = append(ep.Rules, Rule{Action(action), target})
		}
	})
}

// chat answers whatever a TCP or UDP client of port sends with n's owner.
func (n node) chat(port uint16) {
	n.Helper()
	tcp := n.listen(port)
	go func() {
		for conn, err := tcp.Accept(); err == nil; conn, err = tcp.Accept() {
			go func() {
				defer conn.Close()
				for buf := make([]byte, 16); ; {
					if _, err := conn.Read(buf); err != nil {
						return
					}
					_, _ = io.WriteString(conn, n.Owner)
				}
			}()
		}
	}()
	udp := n.listenUDP(port)
	go func() {
		buf := make([]byte, 16)
		for _, client, err := udp.ReadFrom(buf); err == nil; _, client, err = udp.ReadFrom(buf) {
			_, _ = udp.WriteTo([]byte(n.Owner), client)
		}
	}()
}

func (n node) listenUDP(port uint16) (conn *net.UDPConn) {
	n.Helper()
	n.do(func() (err error) {
		conn, err = net.ListenUDP("udp4", &net.UDPAddr{Port: int(port)})
		return err
	})
	n.Cleanup(func() { _ = conn.Close() })
	return conn
}

// A call is a flow to a server that chats.
type call struct {
	node
	conn net.Conn
}

func (n node) call(protocol Protocol, addr netip.Addr, port uint16) call {
	n.Helper()
	conn, err := n.dial(protocol, addr, port, patience)
	must(n, err)
	n.Cleanup(func() { _ = conn.Close() })
	return call{n, conn}
}

func (c call) try(limit time.Duration) (string, error) {
	_ = c.conn.SetDeadline(time.Now().Add(limit))
	return roundTrip(c.conn)
}

// answer returns who is at the other end.
func (c call) answer() string {
	c.Helper()
	who, err := c.try(patience)
	must(c, err)
	return who
}

func (c call) isCut() {
	c.Helper()
	if who, err := c.try(silence); err == nil {
		c.Errorf("%s to %s: %s still answers", c.conn.LocalAddr().Network(), c.conn.RemoteAddr(), who)
	}
}

func hear(conn *net.UDPConn, limit time.Duration) (data []byte, from netip.AddrPort, err error) {
	_ = conn.SetReadDeadline(time.Now().Add(limit))
	data = make([]byte, 1<<16)
	size, from, err := conn.ReadFromUDPAddrPort(data)
	return data[:max(size, 0)], from, err
}

// pings reports whether addr answers an echo request, from that address.
func (n node) pings(addr netip.Addr, limit time.Duration) bool {
	n.Helper()
	var conn net.Conn
	n.do(func() (err error) {
		conn, err = net.Dial("ip4:icmp", addr.String())
		return err
	})
	defer conn.Close()
	_ = conn.SetReadDeadline(time.Now().Add(limit))
	_, err := conn.Write([]byte{8, 0, 0xf7, 0xfd, 0, 1, 0, 1})
	for reply := make([]byte, 64); err == nil; {
		if _, err = conn.Read(reply); err == nil && reply[20] == 0 {
			return true
		}
	}
	return false
}

// inject sends a frame as it is, as a container with NET_RAW can.
func (n node) inject(frame []byte) {
	n.Helper()
	n.do(func() error {
		eth0, err := net.InterfaceByName(containerLink)
		if err != nil {
			return err
		}
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		return errors.Join(unix.Sendto(fd, frame, 0, &unix.SockaddrLinklayer{Ifindex: eth0.Index}), unix.Close(fd))
	})
}

func (w *world) traffic(n node) Traffic {
	w.Helper()
	m, err := w.host.Metrics()
	must(w, err)
	for _, t := range m.Endpoints {
		if t.Addr == n.Addr {
			return t
		}
	}
	w.Fatalf("no counters for %s among %+v", n.Owner, m.Endpoints)
	return Traffic{}
}

func (w *world) pair(from, to string, port uint16) PairTraffic {
	w.Helper()
	m, err := w.host.Metrics()
	must(w, err)
	for _, p := range m.Pairs {
		if p.From == from && p.To == to && p.Port == port {
			return p
		}
	}
	w.Fatalf("no pair from %s to %s port %d among %+v", from, to, port, m.Pairs)
	return PairTraffic{}
}

// echoes checks that a stream large enough to be segmented comes back whole,
// when client sends it to addr and port and n listens on own.
func (n node) echoes(client node, addr netip.Addr, port, own uint16) {
	n.Helper()
	l := n.listen(own)
	go func() {
		if conn, err := l.Accept(); err == nil {
			_, _ = io.Copy(conn, conn)
			_ = conn.Close()
		}
	}()
	conn, sent := client.call(TCP, addr, port).conn, make([]byte, 1<<20)
	_, _ = rand.Read(sent)
	go func() {
		_, _ = conn.Write(sent)
		_ = conn.(*net.TCPConn).CloseWrite()
	}()
	if got, err := io.ReadAll(conn); !bytes.Equal(got, sent) {
		n.Errorf("got %d bytes back, %v; want the %d sent", len(got), err, len(sent))
	}
}

func deadline() time.Time { return time.Now().Add(patience) }
