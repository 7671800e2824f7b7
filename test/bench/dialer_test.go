//go:build bench

package bench

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// The client goes round a fixed set of source ports, each tied to one address.
// So ports never run out, no translation clashes with another, and a table of
// flows settles far below its limit.
const (
	firstSourcePort = 10_000
	sourcePorts     = 20_000
	listenPort      = 8000
)

// A dialer is both ends of a series of connections. One thread connects,
// accepts and closes both sockets in turn. A veth delivers within the sender's
// system call, so the time is the network stack's and none of it the scheduler's.
type dialer struct {
	t        *testing.T
	client   namespace
	listener int
	targets  []netip.Addr
	made     int
}

func newDialer(t *testing.T, client, server namespace, targets []netip.Addr) *dialer {
	t.Helper()
	d := &dialer{t: t, client: client, targets: targets}
	for _, n := range []namespace{client, server} {
		check(t, n.sysctl("net.ipv4.tcp_max_tw_buckets", "0")) // No TIME_WAIT.
	}
	check(t, server.do(d.listen))
	d.run(sourcePorts) // Every timed connection then replaces a closed flow.
	return d
}

func (d *dialer) listen() (err error) {
	if d.listener, err = unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0); err != nil {
		return err
	}
	return errors.Join(unix.Bind(d.listener, &unix.SockaddrInet4{Port: listenPort}), unix.Listen(d.listener, 16))
}

func (d *dialer) close() { check(d.t, unix.Close(d.listener)) }

// turn returns connections per second, over some tens of milliseconds.
func (d *dialer) turn() float64 { return d.run(500) }

func (d *dialer) run(connections int) (perSecond float64) {
	check(d.t, d.client.do(func() error {
		start := time.Now()
		for range connections {
			slot := d.made % sourcePorts
			d.made++
			target := d.targets[slot%len(d.targets)]
			if err := d.connect(firstSourcePort+slot, target); err != nil {
				return fmt.Errorf("connection %d, to %s: %w", d.made, target, err)
			}
		}
		perSecond = float64(connections) / time.Since(start).Seconds()
		return nil
	}))
	return perSecond
}

func (d *dialer) connect(sourcePort int, target netip.Addr) error {
	client, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	server, err := d.handshake(client, sourcePort, target)
	if err != nil {
		return errors.Join(err, unix.Close(client))
	}
	return errors.Join(unix.Close(client), unix.Close(server))
}

// handshake returns the server's socket. Go's signal handlers restart both calls that wait.
func (d *dialer) handshake(client, sourcePort int, target netip.Addr) (server int, err error) {
	if err := unix.Bind(client, &unix.SockaddrInet4{Port: sourcePort}); err != nil {
		return 0, os.NewSyscallError("bind", err)
	}
	if err := unix.Connect(client, &unix.SockaddrInet4{Addr: target.As4(), Port: listenPort}); err != nil {
		return 0, os.NewSyscallError("connect", err)
	}
	server, _, err = unix.Accept4(d.listener, unix.SOCK_CLOEXEC)
	return server, os.NewSyscallError("accept", err)
}
