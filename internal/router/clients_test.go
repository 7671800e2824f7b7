package router

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"yoq/internal/certs"
	"yoq/manifest"
)

// secured is a service whose route is for its domain.
func secured(name string, replicas ...Replica) Service {
	s := routed(name, func(r *manifest.Route) { r.Host = name + ".app.yoq"; briefly(r) }, replicas...)
	s.Domain = name + ".app.yoq"
	return s
}

func echoStream(_ any, stream grpc.ServerStream) error {
	if method, _ := grpc.MethodFromServerStream(stream); method == "/test/Deny" {
		return status.Error(codes.PermissionDenied, "no")
	}
	for n := 0; ; n++ {
		var message wrapperspb.BytesValue
		if err := stream.RecvMsg(&message); err != nil {
			stream.SetTrailer(metadata.Pairs("count", fmt.Sprint(n), "who", metadata.ValueFromIncomingContext(stream.Context(), "who")[0]))
			return status.Error(codes.Aborted, "all said")
		}
		if err := stream.SendMsg(&message); err != nil {
			return err
		}
	}
}

func TestGRPC(t *testing.T) {
	t.Parallel()
	ca := newAuthority(t)
	for _, c := range []struct {
		kind           ListenerKind
		peer           string
		client, server credentials.TransportCredentials
	}{
		{Proxy, "off", insecure.NewCredentials(), insecure.NewCredentials()},
		{HTTPS, "require", credentials.NewTLS(&tls.Config{RootCAs: ca.config("rpc").RootCAs}), credentials.NewTLS(ca.config("rpc"))},
	} {
		l, addr := listen(t)
		server := grpc.NewServer(grpc.UnknownServiceHandler(echoStream), grpc.Creds(c.server))
		go func() { _ = server.Serve(l) }()
		defer server.Stop()
		w := newWorld(t, ca, secured("rpc", Replica{Addr: addr, Peer: c.peer}))
		conn, err := grpc.NewClient(w.addrs[c.kind].String(), grpc.WithTransportCredentials(c.client), grpc.WithAuthority("rpc.app.yoq"))
		check(t, err)
		defer conn.Close()
		ctx, cancel := context.WithTimeout(metadata.AppendToOutgoingContext(t.Context(), "who", "me"), testPatience)
		defer cancel()

		var reply wrapperspb.BytesValue
		expect(t, "a refusal", status.Code(conn.Invoke(ctx, "/test/Deny", &reply, &reply)), codes.PermissionDenied)
		stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, "/test/Echo")
		check(t, err)
		time.Sleep(2 * brief)
		for i, size := range []int{1, 1 << 20, 0} {
			if i == 1 { // The stream stays with the replica that it has.
				w.Update([]Service{secured("rpc")})
			}
			sent := bytes.Repeat([]byte{'x'}, size)
			check(t, stream.SendMsg(wrapperspb.Bytes(sent)))
			check(t, stream.RecvMsg(&reply))
			expect(t, "the echo", bytes.Equal(reply.Value, sent), true)
		}
		check(t, stream.CloseSend())
		expect(t, "the status", stream.RecvMsg(&reply).Error(), "rpc error: code = Aborted desc = all said")
		expect(t, "the trailer", fmt.Sprint(stream.Trailer()["count"], stream.Trailer()["who"]), "[3] [me]")
		w.Update([]Service{routed("down", func(r *manifest.Route) { r.Host = "*" }), {App: "app", Domain: "rpc.app.yoq"}})
		expect(t, "with no replica", status.Code(conn.Invoke(ctx, "/test/Echo", &reply, &reply)), codes.Unavailable)
	}
}

func TestWebSocket(t *testing.T) {
	t.Parallel()
	closed := make(chan websocket.StatusCode, 1)
	s := newServer(t, func(w http.ResponseWriter, r *http.Request) {
		conn, err := websocket.Accept(w, r, nil)
		if err != nil {
			return
		}
		conn.SetReadLimit(-1)
		for message := []byte("hello"); err == nil; {
			if err = conn.Write(t.Context(), websocket.MessageBinary, message); err == nil {
				_, message, err = conn.Read(t.Context())
			}
		}
		closed <- websocket.CloseStatus(err)
	})
	ca := newAuthority(t)
	w := newWorld(t, ca)
	secure := w.client(HTTPS, &tls.Config{RootCAs: ca.config("chat").RootCAs}, (*http.Protocols).SetHTTP1)
	for scheme, client := range map[string]*http.Client{"ws": w.http1, "wss": secure} {
		w.Update([]Service{secured("chat", s.Replica)})
		conn, _, err := websocket.Dial(t.Context(), scheme+"://chat.app.yoq/", &websocket.DialOptions{HTTPClient: client}) //nolint:bodyclose // It has none.
		check(t, err)
		conn.SetReadLimit(-1)
		w.Update(nil)
		time.Sleep(2 * brief)
		long := strings.Repeat("x", 1<<20)
		check(t, conn.Write(t.Context(), websocket.MessageBinary, []byte(long)))
		for _, want := range []string{"hello", long} {
			_, got, err := conn.Read(t.Context())
			check(t, err)
			expect(t, scheme, string(got) == want, true)
		}
		check(t, conn.Close(websocket.StatusGoingAway, ""))
		expect(t, "the close", <-closed, websocket.StatusGoingAway)
	}
}

func TestCurlUpgradesToHTTP2(t *testing.T) {
	s := newServer(t, func(w http.ResponseWriter, r *http.Request) {
		content, _ := io.ReadAll(r.Body)
		_, _ = fmt.Fprint(w, r.URL, " ", len(r.Header.Get("Long")), r.Header["Upgrade"], string(content))
	})
	w := newWorld(t, nil, routed("web", nil, s.Replica))
	curl := func(args ...string) string {
		common := []string{"-sS", "--noproxy", "*", "--http2", "-H", "Host: web", "-H", "Long: " + strings.Repeat("x", 300), "-w", " %{http_version} %{num_connects};"}
		out, err := exec.CommandContext(t.Context(), "curl", append(common, args...)...).CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		return string(out)
	}
	url := "http://" + w.addrs[Proxy].String()
	expect(t, "two requests", curl(url+"/a", url+"/b"), "/a 300 [] 2 1;/b 300 [] 2 0;")
	expect(t, "with a body", curl("-d", "hi", url), "/ 300 []hi 1.1 1;")
}

func TestTLS(t *testing.T) {
	s := newServer(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, r.Header.Get("X-Forwarded-Proto"))
	})
	bare := plain("bare", s.Replica)
	bare.Domain = "bare.app.yoq"
	ca := newAuthority(t)
	w := newWorld(t, ca, bare, routed("private", nil, s.Replica))
	roots := ca.config("bare").RootCAs
	for _, protocol := range []func(*http.Protocols, bool){(*http.Protocols).SetHTTP1, (*http.Protocols).SetHTTP2} {
		c := w.client(HTTPS, &tls.Config{RootCAs: roots, ServerName: bare.Domain}, protocol)
		expect(t, "a domain with no route", ask(c, "GET", "https://bare.app.yoq/", nil), "200 https")
		expect(t, "a route with no domain", ask(c, "GET", "https://private/", nil)[:3], "421")
	}
	expect(t, "that domain in the clear", w.get("http://bare.app.yoq/")[:3], "404")
	if got := ask(w.client(HTTPS, &tls.Config{RootCAs: roots}, (*http.Protocols).SetHTTP1), "GET", "https://private/", nil); !strings.Contains(got, "unrecognized name") {
		t.Errorf("an unknown name: %s", got)
	}

	c := w.client(Redirect, nil, (*http.Protocols).SetHTTP1)
	resp, err := c.Get("http://bare.app.yoq:80" + certs.ChallengePath + "none?a=b")
	check(t, err)
	defer resp.Body.Close()
	expect(t, "the redirect", fmt.Sprint(resp.StatusCode, resp.Header["Location"]), fmt.Sprintf("308 [https://bare.app.yoq:%d%snone?a=b]", w.addrs[HTTPS].Port(), certs.ChallengePath))
	expect(t, "another host", ask(c, "GET", "http://private/", nil)[:3], "404")
}

func TestPeers(t *testing.T) {
	ca := newAuthority(t)
	as := func(config *tls.Config) *server {
		return newServer(t, func(w http.ResponseWriter, r *http.Request) {
			if r.TLS != nil {
				_, _ = fmt.Fprint(w, r.TLS.PeerCertificates[0].URIs[0])
			}
		}, func(s *http.Server) { s.TLSConfig = config })
	}
	const unreachable = "502 yoq: the service could not be reached"
	genuine, other, foreign, clear := as(ca.config("web")), as(ca.config("other")), as(newAuthority(t).config("web")), as(nil)
	for i, c := range []struct {
		*server
		peer, want string
	}{
		{genuine, "require", "200 " + certs.RouterIdentity},
		{genuine, "warn", "200 " + certs.RouterIdentity},
		{other, "require", unreachable},
		{other, "warn", unreachable},
		{foreign, "require", unreachable},
		{clear, "require", unreachable},
		{clear, "warn", "200"},
	} {
		w := newWorld(t, ca, routed("web", nil, Replica{Addr: c.Addr, Peer: c.peer}))
		before := c.requests.Load()
		for _, client := range []*http.Client{w.http1, w.http2} {
			expect(t, fmt.Sprint("case ", i), ask(client, "GET", "http://web/", nil), c.want)
		}
		expect(t, "it was reached", c.requests.Load() > before, c.want != unreachable)
		expect(t, "the warning", w.log.has("in the clear"), c.want == "200")
	}
}
