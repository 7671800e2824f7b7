package api

import (
	"bufio"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"os"
	"time"

	"yoq/internal/cluster/trust"
)

// certificate proves the token that a client asks about by the server name. One
// that names none gets a certificate from the cluster's authority.
func (s *Server) certificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	for _, identity := range s.identities {
		if identity.Name() == hello.ServerName {
			return identity.Certificate()
		}
	}
	for digest := range s.cluster.Tokens() {
		if identity := trust.Bearer(digest); identity.Name() == hello.ServerName {
			return identity.Certificate()
		}
	}
	local, _, _ := net.SplitHostPort(hello.Conn.LocalAddr().String())
	if issued, ok := s.issued.Load(local); ok {
		return issued.(*tls.Certificate), nil
	}
	advertised, _, _ := net.SplitHostPort(s.cluster.Self.API)
	hostname, _ := os.Hostname() // The addresses do without it.
	issued, err := s.cluster.Authority.Issue(local, advertised, hostname, "localhost")
	if err == nil {
		s.issued.Store(local, issued)
	}
	return issued, err
}

// checkPlain comes before the token is looked at, so that sending one in the clear never works.
func (s *Server) checkPlain(r *http.Request) error {
	client, _ := netip.ParseAddrPort(r.RemoteAddr)
	if s.cluster == nil || r.TLS != nil || s.allowPlain || client.Addr().Unmap().IsLoopback() {
		return nil
	}
	return failf(http.StatusBadRequest, "plain HTTP is taken only from loopback; "+
		"use https with the certificate from /cluster/ca, or start the server with --allow-plain-http")
}

// A sniffer accepts TLS and plain HTTP on one port.
type sniffer struct {
	net.Listener
	accepted chan net.Conn
	closed   chan struct{}
}

func (s *Server) sniff(listener net.Listener) net.Listener {
	l := &sniffer{listener, make(chan net.Conn), make(chan struct{})}
	config := &tls.Config{MinVersion: tls.VersionTLS13, GetCertificate: s.certificate}
	go func() {
		defer close(l.closed)
		for {
			conn, err := listener.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil {
				time.Sleep(100 * time.Millisecond) // Descriptors may have run out.
				continue
			}
			go l.classify(conn, config, s.patience.header)
		}
	}()
	return l
}

func (l *sniffer) classify(raw net.Conn, config *tls.Config, patience time.Duration) {
	const handshake = 0x16 // the type of TLS's first record
	peeker := bufio.NewReaderSize(raw, 16)
	_ = raw.SetReadDeadline(time.Now().Add(patience))
	first, err := peeker.Peek(1)
	if err != nil || raw.SetReadDeadline(time.Time{}) != nil {
		_ = raw.Close()
		return
	}
	var conn net.Conn = peeked{raw, peeker}
	if first[0] == handshake {
		conn = tls.Server(conn, config)
	}
	select {
	case l.accepted <- conn:
	case <-l.closed:
		_ = raw.Close()
	}
}

func (l *sniffer) Accept() (net.Conn, error) {
	select {
	case conn := <-l.accepted:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

type peeked struct {
	net.Conn
	reader *bufio.Reader
}

func (c peeked) Read(p []byte) (int, error) { return c.reader.Read(p) }
