package trust

import (
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"testing"
)

// tapped is a connection that reads from elsewhere.
type tapped struct {
	net.Conn
	from io.Reader
}

func (c tapped) Read(p []byte) (int, error) { return c.from.Read(p) }

// Raft and the agents have no defence of their own against a recording.
func TestReplayedConnectionSaysNothing(t *testing.T) {
	identity := Bearer([32]byte{1})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	var recording bytes.Buffer
	hear := func(dial func() (net.Conn, error), message []byte) (string, error) {
		go func() {
			if conn, err := dial(); err == nil {
				defer conn.Close()
				_, _ = conn.Write(message) // What goes wrong shows at the other end.
				_, _ = io.Copy(io.Discard, conn)
			}
		}()
		conn, err := listener.Accept()
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		heard := make([]byte, len("vote"))
		n, err := io.ReadFull(tls.Server(tapped{conn, io.TeeReader(conn, &recording)}, identity.Config()), heard)
		return string(heard[:n]), err
	}

	addr := listener.Addr().String()
	if heard, err := hear(func() (net.Conn, error) { return identity.Dial(t.Context(), addr) }, []byte("vote")); heard != "vote" {
		t.Fatalf("the first time it heard %q: %v", heard, err)
	}
	if heard, err := hear(func() (net.Conn, error) { return net.Dial("tcp", addr) }, bytes.Clone(recording.Bytes())); heard != "" || err == nil {
		t.Errorf("the second time it heard %q: %v", heard, err)
	}
}
