package relay

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"time"
)

const (
	// holdTime is how long a client waits for a target to take it.
	holdTime = 5 * time.Second
	// dialTime is how long a target has to answer if there is another to try.
	dialTime = time.Second
	// redialTime is the pause after all have refused. No event says that one has begun to listen.
	redialTime = 50 * time.Millisecond
)

var (
	errRefused = errors.New("no target takes the client")
	errHeld    = errors.New("no target became ready")
)

// connect finds a target for client. The caller must take the connection off its owner's tally.
func (c Config) connect(ctx context.Context, client netip.Addr) (server *net.TCPConn, owner string, err error) {
	deadline := time.Now().Add(holdTime)
	var tried []*member
	for {
		t := c.Targets.take(tried, true)
		if t.member != nil {
			if server, err = c.dial(ctx, client, t); err == nil {
				return server, t.owner, nil
			}
			c.Targets.tally.add(t.owner, -1)
			if errors.Is(err, errRefused) {
				return nil, "", err
			}
			if t.while.Err() == nil {
				tried = append(tried, t.member)
			}
			continue
		}

		if t.empty || len(tried) > 0 && !c.Targets.patient {
			return nil, "", errRefused
		}
		pause := time.Until(deadline)
		if pause <= 0 {
			return nil, "", errHeld
		}
		if len(tried) > 0 {
			pause, tried = min(pause, redialTime), nil
		}
		select {
		case <-t.changed:
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, "", ctx.Err()
		}
	}
}

func (c Config) dial(ctx context.Context, client netip.Addr, t turn) (*net.TCPConn, error) {
	if !c.Admit(client, t.addr.Addr()) {
		return nil, errRefused
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.while, cancel)()
	if t.others {
		defer time.AfterFunc(dialTime, cancel).Stop()
	}
	return c.Dialer.DialTCP(ctx, "tcp4", netip.AddrPort{}, t.addr)
}
