package router

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"yoq/manifest"
)

func weighted(a, b int) []manifest.Backend {
	return []manifest.Backend{{Service: "web", Weight: a}, {Service: "canary", Weight: b}}
}

func TestWeights(t *testing.T) {
	t.Parallel()
	web, canary := newServer(t, says(200, "web")), newServer(t, says(200, "canary"))
	route := routed("web", func(r *manifest.Route) { r.Backends, r.Retries, r.ConnectTimeoutMS = weighted(80, 20), 1, 1000 }, web.Replica)
	w := newWorld(t, nil, route, plain("canary", canary.Replica))
	var canaries []string
	for i := range 300 {
		url := fmt.Sprint("http://web/", i)
		first := w.get(url)
		if expect(t, "the same request again", w.get(url), first); first == "200 canary" {
			canaries = append(canaries, url)
		}
	}
	if n := len(canaries); n < 45 || n > 75 {
		t.Errorf("the canary got %d of 300", n)
	}
	served := uint64(2 * len(canaries))
	expect(t, "its traffic", w.route("web").Backends[1], BackendTraffic{"canary", Traffic{Requests: served, Responses: [5]uint64{1: served}}})

	w.Update([]Service{route})
	expect(t, "a retry with the canary gone", w.get(canaries[0]), "200 web")
	expect(t, "the route", w.route("web").Traffic, Traffic{Requests: 601, Responses: [5]uint64{1: 601}, Retries: 1, Failures: 1})
}

func TestOnlyWhatIsSafeIsRepeated(t *testing.T) {
	var failures atomic.Int32
	s := newServer(t, func(w http.ResponseWriter, r *http.Request) {
		content, _ := io.ReadAll(r.Body)
		if w.Header().Set("Connection", "close"); failures.Add(-1) < 0 {
			_, _ = w.Write(content)
		} else if r.URL.Path == "/hangup" {
			panic(http.ErrAbortHandler)
		} else {
			says(503, "busy")(w, r)
		}
	})
	w := newWorld(t, nil)
	const broken = "502 yoq: the service gave no valid response"
	for _, c := range []struct {
		method, path   string
		size, failures int
		on5xx          bool
		want           string
		tries          int64
	}{
		{"PUT", "/", 1, 2, true, "200 x", 3},
		{"PUT", "/", 1, 3, true, "503 busy", 3},
		{"PUT", "/", 1, 1, false, "503 busy", 1},
		{"PUT", "/hangup", 1, 2, false, "200 x", 3},
		{"PUT", "/", maxHeld + 1, 1, true, "503 busy", 1},
		{"POST", "/", 1, 1, true, "503 busy", 1},
		{"POST", "/hangup", 1, 1, true, broken, 1},
	} {
		w.Update([]Service{routed("web", func(r *manifest.Route) { r.Retries, r.RetryOn5xx, r.BreakerThreshold = 2, c.on5xx, 10 }, s.Replica)})
		failures.Store(int32(c.failures))
		s.requests.Store(0)
		expect(t, fmt.Sprint(c), ask(w.http1, c.method, "http://web"+c.path, strings.NewReader(strings.Repeat("x", c.size))), c.want)
		expect(t, fmt.Sprint(c, " tries"), s.requests.Load(), c.tries)
	}

	failures.Store(0)
	w.Update([]Service{routed("web", nil, refusing(t), s.Replica)})
	for range 4 {
		expect(t, "beside a replica that refuses", ask(w.http1, "POST", "http://web/", strings.NewReader("x")), "200 x")
	}
	w.Update([]Service{routed("web", nil, refusing(t))})
	expect(t, "with no other", w.get("http://web/"), "502 yoq: the service could not be reached")
	expect(t, "the last failure", w.route("web").LastFailure, ConnectFailure)
}

func TestAConnectionThatItsServerClosedCostsNoRequest(t *testing.T) {
	w := newWorld(t, nil, routed("web", nil, scripted(t, map[string]string{"/": "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhiEOF"})))
	for range 20 {
		expect(t, "GET", w.get("http://web/"), "200 hi")
	}
	p := w.table.Load().routes[0].backends[0].set.Load().replicas[0]
	eventually(t, "the server hangs up", func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		return len(p.idle) > 0 && hungUp(p.idle[len(p.idle)-1].socket)
	})
	expect(t, "POST", ask(w.http1, "POST", "http://web/", nil), "200 hi")
}

func TestBreaker(t *testing.T) {
	var status atomic.Int32
	status.Store(503)
	sick := newServer(t, func(w http.ResponseWriter, r *http.Request) { says(int(status.Load()), "sick")(w, r) })
	sound := newServer(t, says(200, "sound"))
	w := newWorld(t, nil, routed("web", nil, sick.Replica, sound.Replica))
	for range 20 {
		w.get("http://web/")
	}
	expect(t, "requests until it opened", sick.requests.Load(), 3)
	expect(t, "circuits", fmt.Sprint(w.Report().Circuits, w.Report().CircuitTrips), "map[closed:1 open:1] 1")

	w.Update([]Service{routed("web", nil, sick.Replica)})
	expect(t, "with every one open", w.get("http://web/"), "503 yoq: "+errNoReplica.Error())
	expect(t, "the route", w.route("web").Degraded, "the breaker of every replica of web is open")

	b := &w.table.Load().routes[0].backends[0].set.Load().replicas[0].breaker
	expire := func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.until = clock()
	}
	expire()
	expect(t, "once its time is up", b.state(), CircuitHalfOpen)
	expect(t, "a trial that fails", w.get("http://web/"), "503 sick")
	expect(t, "after that", b.state(), CircuitOpen)
	expire()
	status.Store(200)
	expect(t, "a trial that passes", w.get("http://web/"), "200 sick")
	expect(t, "after that", b.state(), CircuitClosed)

	status.Store(500)
	for range 5 {
		expect(t, "a broken page on the only replica", w.get("http://web/"), "500 sick")
	}
	report := w.Report().Services[0]
	expect(t, "the service's errors", fmt.Sprint(report.Errors, "/", report.Requests), "10/28")
}

// brief is a request timeout that no loaded machine runs into by chance, and that tests outlast by sleeping.
const brief = 400 * time.Millisecond

func briefly(r *manifest.Route) {
	r.RequestTimeoutMS, r.HTTP2IdleTimeoutMS = int(brief.Milliseconds()), int(brief.Milliseconds())
}

type slowReader struct{}

func (slowReader) Read([]byte) (int, error) {
	time.Sleep(2 * brief)
	return 0, io.EOF
}

func TestTheTimeoutIsForTheReplicaToBeginItsAnswer(t *testing.T) {
	t.Parallel()
	handler := func(w http.ResponseWriter, r *http.Request) {
		if _, _ = io.Copy(io.Discard, r.Body); r.URL.Path == "/never" {
			<-r.Context().Done()
			return
		}
		w.(http.Flusher).Flush()
		_, _ = io.Copy(w, io.MultiReader(slowReader{}, strings.NewReader("late")))
	}
	eachPair(t, handler, briefly, func(t *testing.T, w *world, c *http.Client, _ *server) {
		expect(t, "no answer", ask(c, "GET", "http://web/never", nil), "504 yoq: "+errTimeout.Error())
		expect(t, "slow bodies", ask(c, "POST", "http://web/", io.MultiReader(strings.NewReader("early"), slowReader{})), "200 late")
		if c == w.http2 {
			eventually(t, "the idle client is let go", func() bool { return w.Report().Listener(Proxy).Active == 0 })
		}
	})
}

func TestAStalledBodyEndsItsStream(t *testing.T) {
	t.Parallel()
	drain := func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }
	w := newWorld(t, nil, routed("one", nil, newServer(t, drain).Replica), routed("two", nil, newServer(t, drain, withH2C).Replica))
	w.bodyPatience = brief
	for _, host := range []string{"one", "two"} {
		stalled, _ := io.Pipe()
		expect(t, host, ask(w.http2, "POST", "http://"+host+"/", stalled), "400 yoq: "+errUpload.Error())
	}
}

func TestAnUnreadResponseEndsItsStream(t *testing.T) {
	t.Parallel()
	freed := make(chan struct{}, 1)
	flood := func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.Copy(w, io.LimitReader(rand.Reader, 1<<30))
		freed <- struct{}{}
	}
	w := newWorld(t, nil, routed("one", nil, newServer(t, flood).Replica), routed("two", nil, newServer(t, flood, withH2C).Replica))
	w.bodyPatience = brief
	for _, host := range []string{"one", "two"} {
		resp, err := (&http.Client{Transport: w.http2.Transport}).Get("http://" + host + "/")
		check(t, err)
		defer resp.Body.Close()
		eventually(t, "the replica is let go", func() bool { return len(freed) == 1 })
		<-freed
	}
	expect(t, "failures", w.Report().Failures, 0)
}

func TestAClientThatLeavesFreesItsReplica(t *testing.T) {
	t.Parallel()
	waiting := make(chan context.Context)
	handler := func(_ http.ResponseWriter, r *http.Request) {
		waiting <- r.Context()
		<-r.Context().Done()
	}
	eachPair(t, handler, nil, func(t *testing.T, w *world, c *http.Client, _ *server) {
		ctx, leave := context.WithCancel(t.Context())
		defer leave()
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://web/", nil)
		check(t, err)
		go func() { _, _ = c.Do(req) }() //nolint:bodyclose // It fails.
		served := <-waiting
		leave()
		eventually(t, "the replica is told", func() bool { return served.Err() != nil })
		expect(t, "failures", w.Report().Failures, 0)
	})
}

func TestLoops(t *testing.T) {
	w := newWorld(t, nil)
	self := Replica{Addr: w.addrs[Proxy]}
	w.Update([]Service{
		routed("loop", nil, self),
		routed("inner", func(r *manifest.Route) { r.Host, r.PreserveHost = "outer", false }, self),
		routed("end", func(r *manifest.Route) { r.Host = "inner" }, newServer(t, says(200, "end")).Replica),
	})
	expect(t, "the same route twice", w.get("http://loop/")[:3], "508")
	expect(t, "two routes", w.get("http://outer/"), "200 end")
	expect(t, "rejections", w.Report().LoopRejections, 1)
}

func TestMirror(t *testing.T) {
	copies, release := make(chan string, 2*maxMirrors), make(chan struct{})
	shadow := newServer(t, func(w http.ResponseWriter, r *http.Request) {
		content, _ := io.ReadAll(r.Body)
		copies <- r.Method + " " + r.URL.Path + " " + string(content)
		<-release
		says(500, "shadow")(w, r)
	})
	web := newServer(t, func(w http.ResponseWriter, r *http.Request) {
		n, _ := io.Copy(io.Discard, r.Body)
		_, _ = fmt.Fprint(w, n)
	})
	w := newWorld(t, nil, routed("web", func(r *manifest.Route) { r.Mirror, r.RewritePrefix = "shadow", "/v2" }, web.Replica), plain("shadow", shadow.Replica))
	for _, from := range []io.Reader{strings.NewReader("hi"), io.MultiReader(strings.NewReader("hi"))} {
		expect(t, "while the mirror hangs", ask(w.http1, "POST", "http://web/a", from), "200 2")
		expect(t, "the copy", <-copies, "POST /v2/a hi")
	}
	expect(t, "too long to copy", ask(w.http1, "POST", "http://web/", strings.NewReader(strings.Repeat("x", maxMirrored+1))), fmt.Sprint("200 ", maxMirrored+1))
	for range maxMirrors {
		expect(t, "beyond the bound", w.get("http://web/"), "200 0")
	}
	close(release)
	want := Traffic{Requests: maxMirrors + 3, Responses: [5]uint64{4: maxMirrors}, Failures: 3}
	eventually(t, "every copy is counted", func() bool { return w.route("web").Mirror.Traffic == want })
	expect(t, "the route", w.route("web").Traffic, Traffic{Requests: maxMirrors + 3, Responses: [5]uint64{1: maxMirrors + 3}})
}
