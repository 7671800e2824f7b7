package router

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime/debug"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// maxConnections leaves descriptors for replicas, tunnels' pipes and the rest of the process.
func maxConnections() int {
	limit := unix.Rlimit{Cur: 1024}
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit)
	return int(min(limit.Cur/4, 20000))
}

type listener struct {
	kind ListenerKind
	addr netip.AddrPort
	// Either socket or err is set, under the router's lock.
	socket   *net.TCPListener
	err      error
	accepted atomic.Uint64
	active   atomic.Int64
}

func (l *listener) report() ListenerReport {
	report := ListenerReport{Kind: l.kind, Addr: l.addr, Running: l.socket != nil, Accepted: l.accepted.Load(), Active: l.active.Load()}
	if l.err != nil {
		report.Error = l.err.Error()
	}
	return report
}

func (l *listener) close() {
	if l.socket != nil {
		_ = l.socket.Close()
		l.socket = nil
	}
}

// Listen makes these the only addresses that are listened on. Connections
// outlive their listeners. What fails is in the [Report], and is tried again by the next call.
func (r *Router) Listen(addrs Addresses) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.released {
		return
	}
	for kind, l := range r.listeners {
		if addrs[kind] != l.addr {
			l.close()
		}
		if !addrs[kind].IsValid() {
			delete(r.listeners, kind)
		}
	}
	inherited := map[ListenerKind]*net.TCPListener{}
	for _, socket := range r.inherited {
		if kind, wanted := addrs.kindOf(socket.Addr().(*net.TCPAddr).AddrPort()); wanted {
			inherited[kind] = socket
		} else {
			_ = socket.Close()
		}
	}
	r.inherited = nil
	r.httpsPort.Store(uint32(addrs[HTTPS].Port()))
	for kind, addr := range addrs {
		if !addr.IsValid() {
			continue
		}
		if r.listeners[kind] == nil {
			r.listeners[kind] = &listener{kind: kind}
		}
		if l := r.listeners[kind]; l.socket == nil {
			r.start(l, addr, inherited[kind])
		}
	}
}

func (r *Router) start(l *listener, addr netip.AddrPort, socket *net.TCPListener) {
	var err error
	if socket == nil {
		socket, err = Bind(l.kind, addr)
	}
	if err != nil && (l.err == nil || l.addr != addr) {
		r.log.Error(err.Error())
	}
	l.addr, l.socket, l.err = addr, socket, err
	if err == nil {
		r.serving.Go(func() { r.accept(l, socket) })
	}
}

// Bind opens a listener. Its error says what to do.
func Bind(kind ListenerKind, addr netip.AddrPort) (*net.TCPListener, error) {
	network := "tcp"
	if addr.Addr().Is4() { // or 0.0.0.0 would take IPv6 too
		network = "tcp4"
	}
	socket, err := net.ListenTCP(network, net.TCPAddrFromAddrPort(addr))
	switch {
	case err == nil:
		return socket, nil
	case errors.Is(err, unix.EADDRINUSE):
		return nil, kind.Unavailable(addr, "the port is in use", "stop what has it")
	case errors.Is(err, unix.EACCES):
		remedy := fmt.Sprintf("run `sudo sysctl net.ipv4.ip_unprivileged_port_start=%d`", addr.Port())
		return nil, kind.Unavailable(addr, "the port is reserved for root", remedy)
	case errors.Is(err, unix.EADDRNOTAVAIL):
		return nil, kind.Unavailable(addr, "this machine has no such address", "add it")
	}
	return nil, kind.Unavailable(addr, errors.Unwrap(err).Error(), "mend that")
}

// Release stops listening for good, and returns the sockets, on which new
// clients wait for whoever is given them by [Router.Inherit].
func (r *Router) Release() (sockets []*os.File) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.released = true
	for _, l := range r.listeners {
		if l.socket != nil {
			if file, err := l.socket.File(); err == nil { // or the successor binds afresh
				sockets = append(sockets, file)
			}
		}
		l.close()
	}
	clear(r.listeners)
	return sockets
}

// Inherit takes over sockets for the next [Router.Listen].
func (r *Router) Inherit(sockets []*os.File) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, file := range sockets {
		l, _ := net.FileListener(file) // Without it, Listen binds afresh.
		if socket, ok := l.(*net.TCPListener); ok {
			r.inherited = append(r.inherited, socket)
		}
		_ = file.Close()
	}
}

func (r *Router) accept(l *listener, socket *net.TCPListener) {
	for {
		conn, err := socket.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(50 * time.Millisecond) // Descriptors may have run out.
			continue
		}
		select {
		case r.room <- struct{}{}:
		default:
			_ = conn.Close()
			continue
		}
		l.accepted.Add(1)
		l.active.Add(1)
		r.serving.Go(func() {
			defer func() { <-r.room }()
			defer l.active.Add(-1)
			r.serveConn(l.kind, conn)
		})
	}
}

func (r *Router) serveConn(kind ListenerKind, socket *net.TCPConn) {
	conn := &connection{Conn: socket, socket: socket}
	conn.ip = socket.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap().WithZone("").String()
	stop := context.AfterFunc(r.closed, func() { _ = socket.Close() })
	defer func() {
		stop()
		_ = conn.Close()
		if cause := recover(); cause != nil { // The process has other duties.
			r.log.Error("a connection ended in a panic", "cause", cause, "stack", string(debug.Stack()))
		}
	}()
	switch kind {
	case HTTPS:
		r.serveTLS(conn)
	case Redirect:
		r.serveRedirects(conn)
	default:
		r.serveHTTP1(conn)
	}
}
