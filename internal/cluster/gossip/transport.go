package gossip

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/hashicorp/memberlist"

	"yoq/internal/cluster/trust"
)

// transport is a [memberlist.Transport] with sealed packets, and streams in TLS.
type transport struct {
	addr     netip.AddrPort
	identity trust.Identity
	sealer   *sealer
	udp      *net.UDPConn
	tcp      net.Listener
	packets  chan *memberlist.Packet
	streams  chan net.Conn
	closed   chan struct{}
}

func listen(addr netip.AddrPort, keys trust.Keys) (_ *transport, err error) {
	t := &transport{
		addr: addr, identity: keys.Member(), sealer: newSealer(keys.Gossip(), addr.String(), time.Now()),
		packets: make(chan *memberlist.Packet), streams: make(chan net.Conn), closed: make(chan struct{}),
	}
	if t.udp, err = net.ListenUDP("udp", &net.UDPAddr{Port: int(addr.Port())}); err == nil {
		if t.tcp, err = tls.Listen("tcp", fmt.Sprint(":", addr.Port()), t.identity.Config()); err != nil {
			_ = t.udp.Close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("%w; choose another port with --gossip-port", err)
	}
	go t.receive()
	go t.accept()
	return t, nil
}

func (t *transport) receive() {
	for buffer := make([]byte, 64<<10); ; {
		n, from, err := t.udp.ReadFromUDPAddrPort(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if message, ok := t.sealer.open(buffer[:n], time.Now()); ok && len(message) > 0 {
			from = netip.AddrPortFrom(from.Addr().Unmap(), from.Port())
			select {
			case t.packets <- &memberlist.Packet{Buf: message, From: net.UDPAddrFromAddrPort(from), Timestamp: time.Now()}:
			case <-t.closed:
			}
		}
	}
}

func (t *transport) accept() {
	for {
		conn, err := t.tcp.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(time.Second) // Descriptors may have run out.
			continue
		}
		select {
		case t.streams <- conn:
		case <-t.closed:
			_ = conn.Close()
		}
	}
}

func (t *transport) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return t.addr.Addr().AsSlice(), int(t.addr.Port()), nil
}

func (t *transport) WriteTo(message []byte, addr string) (time.Time, error) {
	to, err := netip.ParseAddrPort(addr)
	if err == nil {
		_, err = t.udp.WriteToUDPAddrPort(t.sealer.seal(message, to.String(), time.Now()), to)
	}
	return time.Now(), err
}

func (t *transport) DialTimeout(addr string, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return t.identity.Dial(ctx, addr)
}

func (t *transport) PacketCh() <-chan *memberlist.Packet { return t.packets }
func (t *transport) StreamCh() <-chan net.Conn           { return t.streams }

func (t *transport) Shutdown() error {
	close(t.closed)
	return errors.Join(t.udp.Close(), t.tcp.Close())
}
