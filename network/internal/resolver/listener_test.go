package resolver

import (
	"log/slog"
	"net"
	"net/netip"
	"testing"

	"yoq/network/internal/nettest"
)

func TestConnectionsAreBounded(t *testing.T) {
	nettest.Run(t, nettest.Rootless, func(t *testing.T) {
		s, err := Listen(netip.MustParseAddr("127.0.0.1"), "lo", nil, slog.Default())
		nettest.Must(t, err)
		defer func() { nettest.Must(t, s.Close()) }()
		dial := func(client byte) {
			dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 1, client)}}
			conn, err := dialer.Dial("tcp4", s.tcp.Addr().String())
			nettest.Must(t, err)
			t.Cleanup(func() { _ = conn.Close() })
		}
		admit := func(client byte) net.Conn {
			dial(client)
			conn, err := s.tcp.Accept()
			nettest.Must(t, err)
			t.Cleanup(func() { _ = conn.Close() })
			if got := clientAt(conn.RemoteAddr()); got.As4()[3] != client {
				t.Fatalf("%s was admitted past its limit", got)
			}
			return conn
		}

		var last net.Conn
		const clients = maxConns / maxConnsPerClient
		for client := range byte(clients) {
			if client > 0 {
				dial(client - 1) // It has had its share.
			}
			for range maxConnsPerClient {
				last = admit(client)
			}
		}
		if s.tcp.(*boundedListener).admit(self) {
			t.Error("a new client was admitted to a full server")
		}
		nettest.Must(t, last.Close())
		admit(clients - 1)
	})
}
