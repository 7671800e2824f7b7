// Package probe asks a server whether it is well, and judges by the answers.
package probe

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"

	"google.golang.org/protobuf/encoding/protowire"

	"yoq/internal/container"
)

// Server is a port, and the way to it.
type Server struct {
	Dialer *net.Dialer
	Addr   netip.AddrPort
	// TLS is nil for a port that speaks in the clear.
	TLS *tls.Config
}

// Secured returns the same port, reached through TLS.
func (s Server) Secured(config *tls.Config) Server {
	s.TLS = config
	return s
}

// Ask makes a probe that goes over the network.
func (s Server) Ask(ctx context.Context, p container.Probe) error {
	switch p.Kind {
	case container.HTTPProbe:
		return s.HTTP(ctx, p.Path)
	case container.GRPCProbe:
		return s.GRPC(ctx, p.Service)
	}
	return s.TCP(ctx)
}

// TCP passes if the port accepts a connection.
func (s Server) TCP(ctx context.Context) error {
	conn, err := s.Dialer.DialContext(ctx, "tcp4", s.Addr.String())
	if err != nil {
		return err
	}
	return conn.Close()
}

// send uses a connection of its own, and neither a proxy nor a redirect.
func (s Server) send(ctx context.Context, method, path string, header http.Header, body []byte, protocols *http.Protocols) (*http.Response, error) {
	scheme := "http://"
	if s.TLS != nil {
		scheme = "https://"
	}
	req, err := http.NewRequestWithContext(ctx, method, scheme+s.Addr.String()+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	// Many servers refuse a host that they were not told of, but allow this one.
	req.Host, req.Header = fmt.Sprint("localhost:", s.Addr.Port()), header
	req.Header.Set("User-Agent", "yoq-probe")
	transport := http.Transport{
		DialContext: s.Dialer.DialContext, TLSClientConfig: s.TLS.Clone(), Protocols: protocols,
		DisableKeepAlives: true, MaxResponseHeaderBytes: 1 << 20,
	}
	return transport.RoundTrip(req)
}

// maxBody is how much of an answer is read. A server that is hung up on logs an error.
const maxBody = 64 << 10

// HTTP passes if a GET of path has a 2xx status.
func (s Server) HTTP(ctx context.Context, path string) error {
	resp, err := s.send(ctx, http.MethodGet, path, http.Header{}, nil, nil)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	_, _ = io.CopyN(io.Discard, resp.Body, maxBody)
	if resp.StatusCode/100 != 2 {
		return fmt.Errorf("GET %s answered %d", path, resp.StatusCode)
	}
	return nil
}

// GRPC passes if grpc.health.v1.Health says that service is SERVING. One unary
// call is too little to pay for the gRPC library's start-up in every command.
func (s Server) GRPC(ctx context.Context, service string) error {
	message := protowire.AppendString(protowire.AppendTag(nil, 1, protowire.BytesType), service)
	frame := append(binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))), message...)
	var h2 http.Protocols
	h2.SetHTTP2(s.TLS != nil)
	h2.SetUnencryptedHTTP2(s.TLS == nil)
	header := http.Header{"Content-Type": {"application/grpc"}, "Te": {"trailers"}}
	resp, err := s.send(ctx, http.MethodPost, "/grpc.health.v1.Health/Check", header, frame, &h2)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(resp.Body, maxBody))
	if err != nil {
		return err
	}
	trailer := resp.Trailer
	if resp.Header.Get("Grpc-Status") != "" { // An error may come with no body.
		trailer = resp.Header
	}
	if code := trailer.Get("Grpc-Status"); code != "0" {
		return fmt.Errorf("the health service answered HTTP %d with gRPC status %q %.200s", resp.StatusCode, code, trailer.Get("Grpc-Message"))
	}
	const serving = 1
	status, err := servingStatus(answer)
	if err == nil && status != serving {
		err = fmt.Errorf("the health service says %s", [...]string{"UNKNOWN", "", "NOT_SERVING", "SERVICE_UNKNOWN"}[min(status, 3)])
	}
	return err
}

// servingStatus reads field 1 of a framed, uncompressed HealthCheckResponse.
func servingStatus(frame []byte) (status uint64, err error) {
	malformed := errors.New("the health service's answer is malformed")
	if len(frame) < 5 || frame[0] != 0 || int(binary.BigEndian.Uint32(frame[1:])) != len(frame)-5 {
		return 0, malformed
	}
	for message := frame[5:]; len(message) > 0; {
		number, kind, size := protowire.ConsumeField(message)
		if size < 0 {
			return 0, malformed
		}
		if number == 1 && kind == protowire.VarintType {
			_, _, tag := protowire.ConsumeTag(message)
			status, _ = protowire.ConsumeVarint(message[tag:])
		}
		message = message[size:]
	}
	return status, nil
}
