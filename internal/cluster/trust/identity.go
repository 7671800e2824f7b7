package trust

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"net"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// ErrStranger reports that the other end of a connection lacks the token.
var ErrStranger = errors.New("it does not know this token")

// An Identity is a key that both ends of a connection derive. They compare keys, so no clock or name matters.
type Identity struct {
	key ed25519.PrivateKey
	// Certificate returns a wrapping for the key.
	Certificate func() (*tls.Certificate, error)
}

func newIdentity(seed [32]byte) Identity {
	key := ed25519.NewKeyFromSeed(seed[:])
	return Identity{key, sync.OnceValues(func() (*tls.Certificate, error) {
		template := &x509.Certificate{SerialNumber: big.NewInt(1), NotBefore: epoch, NotAfter: doom}
		der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
		return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, err
	})}
}

// Name is the server name by which a client asks for the identity.
func (i Identity) Name() string {
	return fmt.Sprintf("%.16x.key.yoq", sha256.Sum256(i.key.Public().(ed25519.PublicKey)))
}

// Config is for either end, and accepts only the same identity at the other.
func (i Identity) Config() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, ServerName: i.Name(), ClientAuth: tls.RequireAnyClientCert, SessionTicketsDisabled: true,
		GetCertificate:       func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return i.Certificate() },
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return i.Certificate() },
		InsecureSkipVerify:   true, // VerifyConnection takes its place.
		VerifyConnection: func(c tls.ConnectionState) error {
			if len(c.PeerCertificates) == 0 || !i.key.Public().(ed25519.PublicKey).Equal(c.PeerCertificates[0].PublicKey) {
				return ErrStranger
			}
			return nil
		},
	}
}

// silence is how long a peer may leave data or probes unacknowledged. The
// kernel's own limit is minutes, for which a partition would go unnoticed.
const silence = 4 * time.Second

// Dial connects to a holder of the identity.
func (i Identity) Dial(ctx context.Context, addr string) (net.Conn, error) {
	tcp := &net.Dialer{
		Timeout:         silence / 2,
		KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: silence / 2, Interval: time.Second},
		Control: func(_, _ string, raw syscall.RawConn) error {
			var setErr error
			err := raw.Control(func(fd uintptr) {
				setErr = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(silence.Milliseconds()))
			})
			return errors.Join(err, setErr)
		},
	}
	conn, err := tcp.DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, 2*silence)
	defer cancel()
	secure := tls.Client(conn, i.Config())
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, &net.OpError{Op: "dial", Net: "tls", Addr: conn.RemoteAddr(), Err: err}
	}
	return secure, nil
}
