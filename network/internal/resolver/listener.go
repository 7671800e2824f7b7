package resolver

import (
	"net"
	"net/netip"
	"sync"
	"time"
)

const (
	// maxConns bounds the TCP connections that containers can make yoq hold.
	maxConns = 1024
	// maxConnsPerClient keeps one container from taking them all.
	maxConnsPerClient = 128
	// writeTimeout ends a client that asks and never reads. The dns package limits only reads.
	writeTimeout = 8 * time.Second
)

// A boundedListener closes the connections for which it has no room.
type boundedListener struct {
	net.Listener

	mu       sync.Mutex
	total    int
	byClient map[netip.Addr]int
}

func bounded(l net.Listener) *boundedListener {
	return &boundedListener{Listener: l, byClient: map[netip.Addr]int{}}
}

func (l *boundedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		client := clientAt(conn.RemoteAddr())
		if l.admit(client) {
			return &admittedConn{conn, sync.OnceFunc(func() { l.release(client) })}, nil
		}
		_ = conn.Close()
	}
}

func (l *boundedListener) admit(client netip.Addr) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.total == maxConns || l.byClient[client] == maxConnsPerClient {
		return false
	}
	l.total++
	l.byClient[client]++
	return true
}

func (l *boundedListener) release(client netip.Addr) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.total--
	l.byClient[client]--
	if l.byClient[client] == 0 {
		delete(l.byClient, client)
	}
}

type admittedConn struct {
	net.Conn
	release func()
}

func (c *admittedConn) Write(p []byte) (int, error) {
	_ = c.SetWriteDeadline(time.Now().Add(writeTimeout)) // If it is closed, Write says so.
	n, err := c.Conn.Write(p)
	if err != nil {
		_ = c.Close() // The dns package would go on to the next query.
	}
	return n, err
}

func (c *admittedConn) Close() error {
	defer c.release()
	return c.Conn.Close()
}
