package router

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"yoq/manifest"
)

// scripted is a replica that gives each request the answer for its path, and hangs up after one that ends in EOF.
func scripted(t *testing.T, answers map[string]string) Replica {
	l, addr := listen(t)
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go func() {
				defer conn.Close()
				for in := bufio.NewReader(conn); ; {
					req, err := http.ReadRequest(in)
					if err != nil {
						return
					}
					answer, last := strings.CutSuffix(answers[req.URL.Path], "EOF")
					if _, _ = io.WriteString(conn, answer); last {
						return
					}
				}
			}()
		}
	}()
	return Replica{Addr: addr}
}

func TestResponsesAreFramedAfresh(t *testing.T) {
	const ok = "HTTP/1.1 200 OK\r\n"
	cases := []struct{ request, answer, want string }{
		{"GET /a HTTP/1.1", ok + "Content-Length: 2\r\nKeep-Alive: 1\r\nConnection: x-hop\r\nX-Hop: 1\r\nx-kept:  2 \r\n\r\nhi", ok + "x-kept: 2\r\nContent-Length: 2\r\n\r\nhi"},
		{"GET /b HTTP/1.1", "HTTP/1.0 200 OK\n\nhiEOF", ok + "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n"},
		{"GET /c HTTP/1.1", ok + "Transfer-Encoding: chunked\r\n\r\n2;x\r\nhi\r\n0\r\nSum: 1\r\n\r\n", ok + "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nSum: 1\r\n\r\n"},
		{"GET /d HTTP/1.0", ok + "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n", ok + "Connection: close\r\n\r\nhi"},
		{"HEAD /e HTTP/1.1", ok + "Content-Length: 9\r\n\r\n", ok + "Content-Length: 9\r\n\r\n"},
		{"GET /f HTTP/1.1", "HTTP/1.1 103 Early\r\n\r\nHTTP/1.1 204 None\r\n\r\n", "HTTP/1.1 204 None\r\n\r\n"},
		{"GET /g HTTP/1.1", ok + "Content-Length: 2\r\n\r\nhi" + ok + "Content-Length: 5\r\n\r\nstray", ok + "Content-Length: 2\r\n\r\nhi"},
		{"GET /h HTTP/1.1", ok + "Content-Length: 9\r\n\r\nhiEOF", ok + "Content-Length: 9\r\n\r\nhi"},
		{"GET /i HTTP/1.1", ok + "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\nEOF", ok + "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n"},
		{"GET /j HTTP/1.1", ok + "Content-Length: 1\r\nContent-Length: 2\r\n\r\nhi", "502"},
		{"GET /k HTTP/1.1", "HTTP/1.1 101 Switching\r\nUpgrade: h2c\r\n\r\n", "502"},
		{"GET /l HTTP/1.1", "SSH-2.0\r\n\r\n", "502"},
	}
	answers := map[string]string{}
	for _, c := range cases {
		answers[strings.Fields(c.request)[1]] = c.answer
	}
	w := newWorld(t, nil, routed("web", nil, scripted(t, answers)))
	for _, c := range cases {
		got := w.raw(c.request + "\r\nHost: web\r\n\r\n")
		if len(c.want) == 3 {
			got = strings.Fields(got)[1]
		}
		expect(t, c.request, fmt.Sprintf("%q", got), fmt.Sprintf("%q", c.want))
	}
	expect(t, "failures to receive", w.Report().FailuresByKind[ReceiveFailure], 5)
}

func TestAmbiguousRequestsReachNoReplica(t *testing.T) {
	s := newServer(t, says(200, "hi"))
	w := newWorld(t, nil, routed("web", nil, s.Replica))
	const post = "POST / HTTP/1.1\r\nHost: web\r\n"
	for text, status := range map[string]string{
		post + "Content-Length: 1\r\nTransfer-Encoding: chunked": "400",
		post + "Content-Length: 1\r\nContent-Length: 2":          "400",
		post + "Content-Length: +1":                              "400",
		post + "Content-Length : 1":                              "400",
		post + "Content-Length: 99":                              "400",
		post + "A: b\r\n folded":                                 "400",
		post + "A: b\rContent-Length: 1":                         "400",
		post + "Host: other":                                     "400",
		post + "Transfer-Encoding: gzip, chunked":                "501",
		post + "Expect: a-miracle":                               "417",
		post + "A: " + strings.Repeat("a", maxHead):              "431",
		"GET / HTTP/1.1":                                         "400",
		"GET /  HTTP/1.1\r\nHost: web":                           "400",
		"GET / HTTP/1.1\r\nHost: user@web":                       "400",
		"CONNECT web:80 HTTP/1.1\r\nHost: web":                   "400",
		"GET http://other/ HTTP/1.1\r\nHost: web":                "404",
	} {
		expect(t, fmt.Sprintf("%.80q", text), strings.Fields(w.raw(text + "\r\n\r\n"))[1], status)
	}
	expect(t, "connections to the replica", s.accepted.Load(), 0)
}

func TestPipelinedRequestsShareOneConnection(t *testing.T) {
	s := newServer(t, func(w http.ResponseWriter, r *http.Request) {
		content, _ := io.ReadAll(r.Body)
		_, _ = fmt.Fprintf(w, "<%s %s%s>", r.URL, content, r.Trailer.Get("Sum"))
	})
	w := newWorld(t, nil, routed("web", nil, s.Replica))
	got := w.raw("POST /1 HTTP/1.1\r\nHost: web\r\nContent-Length: 1\r\nExpect: 100-continue\r\n\r\na\r\n" +
		"POST /2 HTTP/1.1\r\nHost: web\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nb\r\n0\r\nSum: c\r\n\r\n" +
		"GET http://web?3 HTTP/1.1\r\nHost: other\r\nConnection: close\r\n\r\nGET /4 HTTP/1.1\r\nHost: web\r\n\r\n")
	expect(t, "answers", fmt.Sprint(regexp.MustCompile(`<.*?>|100 Continue`).FindAllString(got, -1)), "[100 Continue </1 a> </2 bc> </?3 >]")
	expect(t, "connections to the replica", s.accepted.Load(), 1)
}

// eachPair runs a test over each pair of the client's protocol and the replica's.
func eachPair(t *testing.T, handler http.HandlerFunc, change func(*manifest.Route), test func(t *testing.T, w *world, c *http.Client, s *server)) {
	for _, pair := range []string{"1-1", "2-1", "2-2"} {
		t.Run(pair, func(t *testing.T) {
			var options []func(*http.Server)
			if pair == "2-2" {
				options = append(options, withH2C)
			}
			s := newServer(t, func(w http.ResponseWriter, r *http.Request) {
				if r.Method == "PRI" {
					panic(http.ErrAbortHandler)
				} else if r.ProtoMajor != int(pair[2]-'0') {
					t.Errorf("the replica was spoken to in %s", r.Proto)
				}
				handler(w, r)
			}, options...)
			w := newWorld(t, nil, routed("web", change, s.Replica))
			test(t, w, map[byte]*http.Client{'1': w.http1, '2': w.http2}[pair[0]], s)
		})
	}
}

func TestTheRouterAloneVouchesForARequest(t *testing.T) {
	handler := func(w http.ResponseWriter, r *http.Request) {
		r.Header.Del(viaField)
		_, _ = fmt.Fprint(w, r.Host, " ", r.Header)
	}
	eachPair(t, handler, nil, func(t *testing.T, w *world, c *http.Client, s *server) {
		forged := []string{"X-Forwarded-For", "10.0.0.1", "x_forwarded_proto", "https", "Forwarded", "for=a", "X-Real-IP", "b", "Proxy", "c", "User-Agent", ""}
		const fields = " map[X-Forwarded-For:[127.0.0.1] X-Forwarded-Host:[WEB:8] X-Forwarded-Proto:[http]]"
		expect(t, "preserved", ask(c, "GET", "http://WEB:8/", nil, forged...), "200 WEB:8"+fields)
		w.Update([]Service{routed("web", func(r *manifest.Route) { r.PreserveHost = false }, s.Replica)})
		expect(t, "replaced", ask(c, "GET", "http://WEB:8/", nil, forged...), "200 web"+fields)
	})
}

func TestBodiesStreamBothWays(t *testing.T) {
	echo := func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/refuse" {
			w.WriteHeader(http.StatusRequestEntityTooLarge)
			return
		}
		control, sum := http.NewResponseController(w), sha256.New()
		_ = control.EnableFullDuplex()
		_ = control.Flush()
		for buffer := make([]byte, 8<<10); ; {
			n, err := r.Body.Read(buffer)
			_, _ = io.MultiWriter(w, sum).Write(buffer[:n])
			if _ = control.Flush(); err != nil {
				break
			}
		}
		w.Header().Set(http.TrailerPrefix+"Sum", fmt.Sprintf("%x", sum.Sum(nil)))
	}
	eachPair(t, echo, nil, func(t *testing.T, _ *world, c *http.Client, _ *server) {
		for _, size := range []int{1, maxHeld, maxHeld + 1, 1 << 20} {
			content := strings.Repeat("0123456789", size)[:size]
			want := fmt.Sprintf("200 %s%x", content, sha256.Sum256([]byte(content)))
			for _, from := range []io.Reader{strings.NewReader(content), io.MultiReader(strings.NewReader(content))} {
				if got := ask(c, "POST", "http://web/", from); got != want {
					t.Fatalf("%d bytes from a %T: got %d: %.80s", size, from, len(got), got)
				}
			}
		}
		from, to := io.Pipe()
		defer to.Close()
		resp, err := c.Post("http://web/", "text/plain", from)
		check(t, err)
		defer resp.Body.Close()
		for _, word := range []string{"ping", "pong"} {
			_, err = io.WriteString(to, word)
			check(t, err)
			got := make([]byte, len(word))
			_, err = io.ReadFull(resp.Body, got)
			check(t, err)
			expect(t, "the echo", string(got), word)
		}
		expect(t, "an early answer", ask(c, "POST", "http://web/refuse", bytes.NewReader(make([]byte, 1<<20))), "413")
	})
}

// FuzzRequest holds what the router would send on against net/http's reading of it.
func FuzzRequest(f *testing.F) {
	f.Add("GET /a?b HTTP/1.1\r\nHost: web\r\nConnection: upgrade, a\r\nUpgrade: websocket\r\nA: b\r\n\r\n")
	f.Add("POST http://web/%2e HTTP/1.0\nContent-Length: 2\n\nhi")
	f.Add("PUT / HTTP/1.1\r\nHost: web\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nA: b\r\n\r\nGET")
	r := New(nil, nil, nil)
	r.Update([]Service{routed("web", func(r *manifest.Route) { r.Host, r.RewritePrefix = "*", "/v2" }, Replica{})})
	f.Fuzz(func(t *testing.T, input string) {
		c := &client1{in: wireReader{Reader: bufio.NewReader(strings.NewReader(input))}}
		text, err := c.in.lines()
		if err == nil {
			_, err = c.parse(text)
		}
		if status, _ := r.admit(&c.req); err != nil || status != 0 {
			return
		}
		var sent bytes.Buffer
		u := &upstream{req: &c.req, replica: c.req.route.backends[0].set.Load().replicas[0], out: wireWriter{bufio.NewWriter(&sent)}}
		c.req.upload = nil
		check(t, u.send())
		if u.out.body(&c.upload.wireBody, c.req.length == unknownLength) != nil {
			return
		}
		check(t, u.out.Flush())
		in := bufio.NewReader(&sent)
		got, err := http.ReadRequest(in)
		if err != nil { // A refusal is safe.
			return
		}
		if _, err := io.Copy(io.Discard, got.Body); err == nil && (in.Buffered()+sent.Len() > 0 || got.ContentLength != c.req.length || got.RequestURI != c.req.target) {
			t.Fatalf("%q is read as %+v, with %d bytes left", input, got, in.Buffered())
		}
	})
}

func FuzzResponse(f *testing.F) {
	f.Add("HTTP/1.1 100 Go\r\n\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nA: b\r\n\r\n")
	f.Add("HTTP/1.0 304\nContent-Length: 2\n\nhi")
	f.Fuzz(func(t *testing.T, input string) {
		u := &upstream{req: &request{method: "GET"}, in: wireReader{Reader: bufio.NewReader(strings.NewReader(input))}}
		var sent bytes.Buffer
		c := &client1{router: New(nil, nil, nil), out: wireWriter{bufio.NewWriter(&sent)}}
		if u.receive() != nil || c.respond(&u.resp) != nil {
			return
		}
		in := bufio.NewReader(&sent)
		got, err := http.ReadResponse(in, nil)
		if err != nil {
			return
		}
		defer got.Body.Close()
		if _, err := io.Copy(io.Discard, got.Body); err == nil && (in.Buffered()+sent.Len() > 0 || got.StatusCode != u.resp.status) {
			t.Fatalf("%q is read as %+v, with %d bytes left", input, got, in.Buffered())
		}
	})
}
