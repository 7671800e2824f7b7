package e2e

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/coder/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"yoq/test/testhost"
)

const routerAddr = "127.0.0.1:17080"

// The test answers in the containers' place.
const routeKeysManifest = `
	[service.a]
	IMAGE
	command = ["sleep", "600"]
	stop_signal = "KILL"
	ports = ["8080:80"]
	http_routes.all = { host = "web.test" }
	http_routes.posts = { host = "web.test", match_methods = ["POST"], backend_services = ["b=100"] }
	http_routes.beta = { host = "web.test", match_headers = ["x-pick=b"], backend_services = ["b=100"] }
	http_routes.split = { host = "split.test", backend_services = ["a=80", "b=20"] }
	http_routes.copied = { host = "copied.test", mirror_service = "b" }
	http_routes.patient = { host = "patient.test", retries = 1 }
	http_routes.hasty = { host = "hasty.test", request_timeout_ms = 50 }
	http_routes.brittle = { host = "brittle.test", circuit_breaker_threshold = 2 }

	[service.b]
	IMAGE
	command = ["sleep", "600"]
	stop_signal = "KILL"

	[service.rpc]
	IMAGE
	command = ["sleep", "600"]
	stop_signal = "KILL"
	ports = ["8081:80"]
	http_proxy.host = "rpc.test"`

// A namedServer answers with its name, unless the path asks for something else.
type namedServer struct {
	name           string
	copies, errors atomic.Int32
}

func (s *namedServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch r.URL.Path {
	case "/copy":
		s.copies.Add(1)
	case "/hang":
		<-r.Context().Done()
	case "/down", "/down-once":
		if s.errors.Add(1) == 1 || r.URL.Path == "/down" {
			w.WriteHeader(http.StatusBadGateway)
		}
	case "/socket":
		if socket, err := websocket.Accept(w, r, nil); err == nil {
			conn := websocket.NetConn(r.Context(), socket, websocket.MessageText)
			_, _ = io.Copy(conn, conn)
			_ = socket.CloseNow()
		}
		return
	}
	fmt.Fprint(w, s.name)
}

func routed(t *testing.T, method, host, path string, header http.Header) string {
	t.Helper()
	req, err := http.NewRequest(method, "http://"+routerAddr+path, nil)
	check(t, err)
	req.Host, req.Header = host, header
	resp, err := http.DefaultClient.Do(req)
	check(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	check(t, err)
	return fmt.Sprint(resp.StatusCode, " ", string(body))
}

func TestRouteKeysAndStreams(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		writeManifest(t, h, routeKeysManifest)
		h.Yoq("up", "-d")
		a, b := &namedServer{name: "a"}, &namedServer{name: "b"}
		serveIn(t, h, "app-a-1", a)
		serveIn(t, h, "app-b-1", b)
		expect := func(want, method, host, path string, header http.Header) {
			t.Helper()
			if got := routed(t, method, host, path, header); !strings.HasPrefix(got, want) {
				t.Errorf("%s %s%s %v gave %q, not %q", method, host, path, header, got, want)
			}
		}
		expect("200 a", "GET", "web.test", "/", nil)
		expect("200 b", "POST", "web.test", "/", nil)
		expect("200 b", "GET", "web.test", "/", http.Header{"X-Pick": {"b"}})
		expect("404", "GET", "other.test", "/", nil)
		expect("200 a", "GET", "patient.test", "/down-once", nil)
		expect("504", "GET", "hasty.test", "/hang", nil)
		expect("200 a", "GET", "copied.test", "/copy", nil)
		h.Eventually(func() error {
			if n := b.copies.Load(); n != 1 {
				return fmt.Errorf("the mirror got %d copies", n)
			}
			return nil
		})
		shares := map[string]int{}
		for i := range 200 {
			shares[routed(t, "GET", "split.test", fmt.Sprint("/", i), nil)]++
		}
		if n := shares["200 b"]; n < 25 || n > 55 || shares["200 a"] != 200-n {
			t.Errorf("weights of 80 and 20 gave %v", shares)
		}

		// Both kinds of stream outlast a change of routes.
		socket, stream := echoOverWebSocket(t), echoOverGRPC(t, h)
		writeManifest(t, h, routeKeysManifest+webManifest("c", 1, 1, 8082, "")+`http_proxy.host = "new.test"`)
		h.Yoq("up", "-d")
		expect("200 1", "GET", "new.test", "/version", nil)
		socket()
		stream()

		expect("502 a", "GET", "brittle.test", "/down", nil)
		expect("502 a", "GET", "brittle.test", "/down", nil)
		expect("503", "GET", "brittle.test", "/", nil)
		h.Yoq("down")
	})
}

// echoOverWebSocket exchanges one message now, and another in finish.
func echoOverWebSocket(t *testing.T) (finish func()) {
	socket, _, err := websocket.Dial(t.Context(), "ws://"+routerAddr+"/socket", &websocket.DialOptions{Host: "web.test"}) //nolint:bodyclose // The library does.
	check(t, err)
	echo := func() {
		check(t, socket.Write(t.Context(), websocket.MessageText, []byte("ping")))
		if _, got, err := socket.Read(t.Context()); string(got) != "ping" {
			t.Errorf("the WebSocket gave %q, %v", got, err)
		}
	}
	echo()
	return func() {
		echo()
		check(t, socket.CloseNow())
	}
}

// echoOverGRPC is the same, and finish also demands the trailer.
func echoOverGRPC(t *testing.T, h *testhost.Host) (finish func()) {
	server := grpc.NewServer(grpc.UnknownServiceHandler(echoMessages))
	listener := listenIn(t, h, "app-rpc-1")
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	conn, err := grpc.NewClient(routerAddr, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithAuthority("rpc.test"))
	check(t, err)
	stream, err := conn.NewStream(t.Context(), &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, "/test/Echo")
	check(t, err)
	var reply wrapperspb.StringValue
	echo := func(text string) {
		if check(t, cmp.Or(stream.SendMsg(wrapperspb.String(text)), stream.RecvMsg(&reply))); reply.Value != text {
			t.Errorf("sent %d bytes, and got %d", len(text), len(reply.Value))
		}
	}
	echo("ping")
	return func() {
		echo(strings.Repeat("x", 1<<20))
		check(t, stream.CloseSend())
		if err := stream.RecvMsg(&reply); !errors.Is(err, io.EOF) || fmt.Sprint(stream.Trailer()["count"]) != "[2]" {
			t.Errorf("the stream ended with %v and %v", err, stream.Trailer())
		}
		check(t, conn.Close())
	}
}

func echoMessages(_ any, stream grpc.ServerStream) error {
	for count := 0; ; count++ {
		var message wrapperspb.StringValue
		if stream.RecvMsg(&message) != nil {
			stream.SetTrailer(metadata.Pairs("count", fmt.Sprint(count)))
			return nil
		}
		if err := stream.SendMsg(&message); err != nil {
			return err
		}
	}
}
