package probe

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strconv"
	"time"
)

// An Exposure is proof that a port does not keep to mutual TLS. Any other
// error of [Server.Mutual] may only mean that the server is busy.
type Exposure string

func (e Exposure) Error() string { return string(e) }

const (
	// quiet is how long a server gets to hang up before it is spoken to. Under
	// TLS 1.3 a client's handshake ends before the server has judged it.
	quiet     = 100 * time.Millisecond
	visitTime = 2 * time.Second
	request   = "HEAD / HTTP/1.0\r\n\r\n"
)

// A reception is what a server did with a connection.
type reception struct {
	// rejected says that it hung up unprompted, or sent an alert.
	rejected bool
	silent   bool
	said     []byte
}

// status is 0 unless it spoke HTTP/1.
func (r reception) status() int {
	if len(r.said) < len("HTTP/1.1 200") || !bytes.HasPrefix(r.said, []byte("HTTP/1.")) {
		return 0
	}
	status, _ := strconv.Atoi(string(r.said[9:12]))
	return status
}

// Mutual passes if the port talks to a client with s.TLS, and to none that has
// no certificate, one of its own making, or no TLS. It returns the server's certificate.
func (s Server) Mutual(ctx context.Context) (*x509.Certificate, error) {
	friend, welcome, leaf, err := s.visitAsFriend(ctx)
	if err != nil {
		return nil, err
	}
	forged, err := selfSigned()
	if err != nil {
		return nil, err
	}
	for _, stranger := range []struct {
		what string
		cert *tls.Certificate
	}{{"no certificate", new(tls.Certificate)}, {"a certificate that is not yoq's", forged}} {
		config := friend.Clone()
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return stranger.cert, nil }
		got, err := s.visit(ctx, config)
		// nginx ends the handshake first, and refuses in HTTP.
		refusedInHTTP := slices.Contains([]int{400, 401, 403, 495, 496}, got.status()) && got.status() != welcome.status()
		switch ignored := len(got.said) == 0 && !got.silent && len(welcome.said) > 0; {
		case got.rejected || refusedInHTTP || ignored:
		case err != nil:
			return nil, err
		case got.silent && !welcome.silent:
			return nil, fmt.Errorf("does not hang up on a client with %s", stranger.what)
		default:
			return nil, Exposure("accepts a client with " + stranger.what)
		}
	}
	got, err := s.visit(ctx, nil)
	const alert = 21
	if status := got.status(); len(got.said) > 0 && got.said[0] != alert && status != 400 && status != 497 && status/100 != 3 {
		return nil, Exposure("also answers in the clear")
	}
	return leaf, err
}

// visitAsFriend finds a protocol under which a good client is let in, as a
// refusal proves nothing unless the certificate is all that differs.
func (s Server) visitAsFriend(ctx context.Context) (config *tls.Config, welcome reception, leaf *x509.Certificate, err error) {
	var unverified error
	for _, protocols := range [][]string{{"http/1.1"}, {"h2"}, nil} {
		config = s.TLS.Clone()
		config.NextProtos = protocols
		config.VerifyConnection = func(state tls.ConnectionState) error {
			leaf, unverified = state.PeerCertificates[0], s.TLS.VerifyConnection(state)
			return unverified
		}
		welcome, err = s.visit(ctx, config)
		if _, clear := errors.AsType[tls.RecordHeaderError](err); clear {
			return nil, welcome, nil, Exposure("answers in the clear")
		} else if unverified != nil {
			return nil, welcome, nil, Exposure("speaks TLS, but " + unverified.Error())
		} else if !welcome.rejected {
			return config, welcome, leaf, err
		}
	}
	if leaf == nil {
		return nil, welcome, nil, errors.New("does not speak TLS")
	}
	return nil, welcome, nil, errors.New("refuses a client with a certificate of yoq's")
}

// visit speaks in the clear if config is nil. A handshake that the server ends is both a rejection and an error.
func (s Server) visit(ctx context.Context, config *tls.Config) (r reception, err error) {
	ctx, cancel := context.WithTimeout(ctx, visitTime)
	defer cancel()
	conn, err := s.Dialer.DialContext(ctx, "tcp4", s.Addr.String())
	if err != nil {
		return r, err
	}
	defer conn.Close()
	if config != nil {
		secure := tls.Client(conn, config)
		if err := secure.HandshakeContext(ctx); ctx.Err() != nil {
			return r, errors.New("does not answer a TLS handshake")
		} else if err != nil {
			return reception{rejected: true}, err
		}
		conn = secure
		r = listen(conn, quiet)
		if !r.silent {
			r.rejected = len(r.said) == 0
			return r, nil
		}
	}
	_, _ = io.WriteString(conn, request) // If it has hung up, the read says how.
	return listen(conn, visitTime/2), nil
}

func listen(conn net.Conn, patience time.Duration) reception {
	_ = conn.SetReadDeadline(time.Now().Add(patience))
	said := make([]byte, 1<<10)
	n, err := io.ReadAtLeast(conn, said, len("HTTP/1.1 200"))
	failure, ok := errors.AsType[*net.OpError](err)
	return reception{said: said[:n], rejected: n == 0 && ok && failure.Op == "remote error", silent: n == 0 && errors.Is(err, os.ErrDeadlineExceeded)}
}

func selfSigned() (*tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour)}
	template.Subject.CommonName = "yoq-probe"
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
}
