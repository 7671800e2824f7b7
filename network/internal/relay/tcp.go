package relay

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
)

func listenTCP(ctx context.Context, cfg Config) (*Relay, error) {
	var lc net.ListenConfig
	lc.SetMultipathTCP(false) // Go's default for listeners, but slower to splice.
	network, address := cfg.address("tcp")
	l, err := lc.Listen(ctx, network, address)
	if err != nil {
		return nil, err
	}
	cfg.Port = uint16(l.Addr().(*net.TCPAddr).Port)
	return start(l, cfg.Port, func() {
		for {
			client, err := l.Accept()
			if err == nil {
				cfg.Open.Go(func() { carry(ctx, cfg, client.(*net.TCPConn)) })
			} else if !cfg.survive(err) {
				return
			}
		}
	}), nil
}

func carry(ctx context.Context, cfg Config, client *net.TCPConn) {
	server, owner, err := cfg.connect(ctx, client.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap())
	if errors.Is(err, errHeld) {
		_ = client.Close()
		return
	} else if err != nil {
		reset(client)
		return
	}
	defer cfg.Targets.tally.add(owner, -1)
	hangUp := func() {
		_ = client.Close()
		_ = server.Close()
	}
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)()

	var wg sync.WaitGroup
	wg.Go(func() { pour(server, client) })
	pour(client, server)
	wg.Wait()
}

// reset is the nearest thing to refusing a connection that was accepted.
func reset(client *net.TCPConn) {
	_ = client.SetLinger(0)
	_ = client.Close()
}

// pour splices one direction and then shuts only that one, even after an
// error: a server that stops reading may still have an answer on its way.
func pour(dst, src *net.TCPConn) {
	_, _ = io.Copy(dst, src)
	_ = dst.CloseWrite()
}
