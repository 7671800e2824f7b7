package router

import (
	"errors"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A connection is a client's. Its deadlines are moved once a second at most,
// which keeps timers out of a busy connection's path.
type connection struct {
	net.Conn // socket, or TLS over it
	socket   *net.TCPConn
	origin
	readBy, writeBy lazyDeadline
}

type lazyDeadline struct{ setAt atomic.Int64 }

// stale reports whether the deadline is to be set now.
func (d *lazyDeadline) stale() bool {
	now, then := clock(), time.Duration(d.setAt.Load())
	if then != 0 && now-then < time.Second {
		return false
	}
	d.setAt.Store(int64(now))
	return true
}

func (c *connection) awaitRead() {
	if c.readBy.stale() {
		_ = c.SetReadDeadline(time.Now().Add(patience))
	}
}

func (c *connection) Write(p []byte) (int, error) {
	if c.writeBy.stale() {
		_ = c.SetWriteDeadline(time.Now().Add(patience))
	}
	return c.Conn.Write(p)
}

// interrupt ends a Read, and fails others until awaitRead.
func (c *connection) interrupt() {
	_ = c.SetReadDeadline(time.Unix(1, 0))
	c.readBy.setAt.Store(0)
}

func (c *connection) forgetDeadlines() {
	_ = c.SetDeadline(time.Time{})
	c.writeBy.setAt.Store(0)
}

func closeWrite(conn net.Conn) error {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

// hungUp reports whether the other side has stopped sending, even if data is still to be read.
func hungUp(socket net.Conn) bool { return polled(socket, unix.POLLRDHUP) }

// stirred is also true if there is data.
func stirred(socket net.Conn) bool { return polled(socket, unix.POLLRDHUP|unix.POLLIN) }

func polled(socket net.Conn, events int16) (happened bool) {
	file, ok := socket.(syscall.Conn)
	if !ok {
		return false
	}
	raw, err := file.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) {
			n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: events}}, 0)
			happened = n > 0
		})
	}
	return happened || err != nil
}
