// Package relay carries TCP and UDP from a port on the host to containers.
package relay

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"time"
)

// Config describes one relay.
type Config struct {
	UDP bool
	// IP is the address to listen on; zero means all, of both families.
	IP netip.Addr
	// Port is the port to listen on; zero means any.
	Port    uint16
	Targets *Pool
	// Admit says whether a client may have a connection to server, or send it a datagram.
	Admit  func(client, server netip.Addr) bool
	Dialer *net.Dialer
	// Open counts the TCP connections.
	Open *sync.WaitGroup
	Log  *slog.Logger
}

// Relay is a bound port being served.
type Relay struct {
	socket io.Closer
	port   uint16
	done   chan struct{}
}

// Listen binds a port in the calling thread's network namespace and serves
// it. TCP connections last until they end or ctx does.
func Listen(ctx context.Context, cfg Config) (*Relay, error) {
	if cfg.UDP {
		return listenUDP(ctx, cfg)
	}
	return listenTCP(ctx, cfg)
}

func start(socket io.Closer, port uint16, serve func()) *Relay {
	r := &Relay{socket: socket, port: port, done: make(chan struct{})}
	go func() {
		defer close(r.done)
		serve()
	}()
	return r
}

// Port returns the port that is bound.
func (r *Relay) Port() uint16 { return r.port }

// Close frees the port and ends UDP sessions. It leaves TCP connections to
// drain, as a client may still be reading what a container wrote before exit.
func (r *Relay) Close() error {
	err := r.socket.Close()
	<-r.done
	return err
}

// address returns the arguments for listening with transport "tcp" or "udp".
func (c Config) address(transport string) (network, address string) {
	switch {
	case !c.IP.IsValid():
		return transport, ":" + strconv.Itoa(int(c.Port))
	case c.IP.Is4():
		transport += "4"
	default:
		transport += "6"
	}
	return transport, netip.AddrPortFrom(c.IP, c.Port).String()
}

// survive reports whether to go on after err from the listening socket. What
// is not a close is a shortage of descriptors or memory, whose end no event
// announces, so it pauses.
func (c Config) survive(err error) bool {
	if errors.Is(err, net.ErrClosed) {
		return false
	}
	c.Log.Warn("relay cannot take a client", "port", c.Port, "error", err)
	time.Sleep(100 * time.Millisecond)
	return true
}
