package api

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"yoq/internal/engine"
	"yoq/internal/state"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A fixture is a server on an empty state directory.
type fixture struct {
	*Server
	t     *testing.T
	token string
}

func newFixture(t *testing.T) fixture {
	t.Helper()
	home := filepath.Join(t.TempDir(), "yoq")
	e, err := engine.Open(t.Context(), home)
	check(t, err)
	s, err := New(Config{Engine: e, Home: home, Version: "1.2.3", Log: slog.New(slog.DiscardHandler)})
	check(t, err)
	token, err := ensureToken(home)
	check(t, err)
	return fixture{s, t, token}
}

var clients atomic.Uint32

// send comes from a new address each time, so it is never slowed.
func (f fixture) send(token, method, path, body string) *httptest.ResponseRecorder {
	r, w, n := httptest.NewRequest(method, path, strings.NewReader(body)), httptest.NewRecorder(), clients.Add(1)
	if r.RemoteAddr = fmt.Sprintf("127.1.%d.%d:1", n>>8&255, n&255); token != "" {
		r.Header.Set("Authorization", "Bearer "+token)
	}
	f.ServeHTTP(w, r)
	return w
}

func (f fixture) expect(token, method, path, body string, status int, pattern string) {
	f.t.Helper()
	if w := f.send(token, method, path, body); w.Code != status || !regexp.MustCompile(pattern).Match(w.Body.Bytes()) {
		f.t.Errorf("%s %.80s: got %d %.300s; want %d and %s", method, path, w.Code, w.Body, status, pattern)
	}
}

func (f fixture) tokenWith(name string, ttl time.Duration, scopes ...Scope) string {
	f.t.Helper()
	token, _, err := CreateToken(f.t.Context(), f.engine.DB(), name, scopes, ttl)
	check(f.t, err)
	return token
}

// listen returns the server's address, and a function that shuts it down.
func (f fixture) listen() (string, func()) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(f.t, err)
	ctx, cancel := context.WithCancel(f.t.Context())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if err := f.Serve(ctx, listener, nil); err != nil {
			f.t.Error(err)
		}
	}()
	stop := func() { cancel(); <-ended }
	f.t.Cleanup(stop)
	return listener.Addr().String(), stop
}

var variable = regexp.MustCompile(`\{(\w+)(\.\.\.)?\}`)

func TestEveryRouteNeedsItsScope(t *testing.T) {
	f := newFixture(t)
	expired, revoked := f.tokenWith("expired", time.Nanosecond, everything), f.tokenWith("revoked", 0, everything)
	check(t, f.engine.DB().RevokeToken(t.Context(), "revoked"))
	strangers := []string{"", newToken(), f.token[1:], f.token + "0", strings.ToUpper(f.token), expired, revoked}

	// For each scope: a token that has just that, and one that has all that falls short of it.
	exact, short := map[Scope]string{}, map[Scope]string{}
	var open []string
	for i, rt := range f.table {
		f.table[i].handle = func(w http.ResponseWriter, _ *http.Request) error { return reply(w, rt.method+" "+rt.pattern) }
		path, reached := variable.ReplaceAllString(rt.pattern, "x"), regexp.QuoteMeta(`"`+rt.method+" "+rt.pattern+`"`)
		if rt.scope == public {
			open = append(open, rt.pattern)
			f.expect("", rt.method, path, "", http.StatusOK, reached)
			continue
		}
		_, err := ParseScope(string(rt.scope))
		check(t, err)
		resource, level, _ := strings.Cut(string(rt.scope), ":")
		if reads := rt.method == "GET" || rt.method == "HEAD" || rt.pattern == "/apps/dry-run"; reads != (level == "read") && rt.scope != everything {
			t.Errorf("%s %s has the scope %s", rt.method, rt.pattern, rt.scope)
		}
		if exact[rt.scope] == "" {
			lesser := map[string][]Scope{"write": {Scope(resource + ":read")}, "admin": {Scope(resource + ":write")}}[level]
			for _, other := range slices.DeleteFunc(Resources(), func(r string) bool { return r == resource }) {
				lesser = append(lesser, Scope(other+":*"))
			}
			exact[rt.scope], short[rt.scope] = f.tokenWith(fmt.Sprint("exact", i), time.Hour, rt.scope), f.tokenWith(fmt.Sprint("short", i), 0, lesser...)
		}
		for _, token := range strangers {
			f.expect(token, rt.method, path, "", http.StatusUnauthorized, `^\{"error":"unauthorized`)
		}
		f.expect(short[rt.scope], rt.method, path, "", http.StatusForbidden, "lacks the scope "+regexp.QuoteMeta(string(rt.scope)))
		f.expect(exact[rt.scope], rt.method, path, "", http.StatusOK, reached)
		f.expect(f.token, rt.method, path, "", http.StatusOK, reached)
	}
	if !slices.Equal(open, []string{"/health", "/version"}) {
		t.Errorf("%q need no token", open)
	}
	f.expect(exact["apps:write"], "GET", "/apps", "", http.StatusOK, "")
	for _, path := range []string{"/nowhere", "/health/../apps", "/health/", "//health"} {
		f.expect("", "GET", path, "", http.StatusUnauthorized, "")
		f.expect(f.token, "GET", path, "", http.StatusNotFound, "no route")
	}
}

func TestPathsStayAsTheyAreSent(t *testing.T) {
	rt := route{pattern: "/s3/{bucket}/{key...}"}
	for path, want := range map[string]string{
		"/s3/b/a//b/../c/": "[{bucket b} {key a//b/../c/}]",
		"/s3/b%2Fc/%25+":   "[{bucket b/c} {key %+}]",
		"/s3/b/":           "[{bucket b} {key }]",
		"/s3/b":            "[]",
		"/s3//a":           "[]",
	} {
		if values, ok := rt.bind(path); fmt.Sprint(values) != want || ok != (want != "[]") {
			t.Errorf("%s gave %v, %t", path, values, ok)
		}
	}
}

func TestTokenFile(t *testing.T) {
	home := t.TempDir()
	path := filepath.Join(home, "api_token")
	private := func() {
		t.Helper()
		if info, err := os.Stat(path); err != nil || info.Mode() != 0o600 {
			t.Errorf("api_token is %v, %v", info, err)
		}
	}
	first, err := ensureToken(home)
	check(t, err)
	private()
	check(t, os.WriteFile(path, []byte("\ufeff"+first+"\r\n"), 0))
	check(t, os.Chmod(path, 0o644))
	if again, err := ensureToken(home); err != nil || again != first || !regexp.MustCompile(`^[0-9a-f]{64}$`).MatchString(first) {
		t.Errorf("got %q, and then %q, %v", first, again, err)
	}
	private()
	check(t, os.WriteFile(path, nil, 0))
	if _, err := ensureToken(home); err == nil {
		t.Error("an empty api_token was taken")
	}
}

func TestOnlyStrangersAreSlowed(t *testing.T) {
	var l limiter
	allowed := func(remote string, at time.Duration) (n int) {
		for range 200 {
			if l.allow(remote, time.Unix(1, 0).Add(at)) {
				n++
			}
		}
		return n
	}
	got := []int{allowed("127.0.0.1:1", 0), allowed("127.0.0.1:2", 0), allowed("127.0.0.2:1", 0), allowed("127.0.0.1:1", time.Second/5), allowed("127.0.0.1:1", time.Hour)}
	if !slices.Equal(got, []int{50, 0, 50, 10, 50}) || len(l.empty) != 1 {
		t.Errorf("allowed %v, and kept %d addresses", got, len(l.empty))
	}

	f := newFixture(t)
	for range strangersPerSecond { // Full for an hour, however slow this test is.
		f.strangers.allow("192.0.2.1:1", time.Now().Add(time.Hour))
	}
	scoped := f.tokenWith("ci", 0, "secrets:read")
	for range 100 {
		for token, want := range map[string]int{"": 429, newToken(): 429, f.token: 200, scoped: 200} {
			r, w := httptest.NewRequest(http.MethodGet, "/v1/secrets", nil), httptest.NewRecorder()
			r.Header.Set("Authorization", "bearer "+token)
			if f.ServeHTTP(w, r); w.Code != want || (w.Header().Get("Retry-After") != "") != (want == 429) {
				t.Fatalf("got %d %v, want %d", w.Code, w.Header(), want)
			}
		}
	}
}

// converse sends text, and returns all that comes back until the server hangs up.
func converse(t *testing.T, addr, text string) string {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	check(t, err)
	defer conn.Close()
	check(t, conn.SetDeadline(time.Now().Add(30*time.Second)))
	go func() { _, _ = io.WriteString(conn, text) }()
	answer, err := io.ReadAll(conn)
	if os.IsTimeout(err) {
		t.Fatalf("the server kept the connection after %.80q", text)
	}
	return string(answer)
}

func TestLimits(t *testing.T) {
	f := newFixture(t)
	f.table = append(f.table, route{method: "PUT", pattern: "/stream", scope: "s3:write", stream: true, handle: func(w http.ResponseWriter, r *http.Request) error {
		n, err := io.Copy(io.Discard, r.Body)
		if err != nil {
			return invalid(err)
		}
		return reply(w, n)
	}})
	addr, _ := f.listen()
	head := " HTTP/1.1\r\nHost: a\r\nConnection: close\r\nAuthorization: Bearer " + f.token + "\r\n"
	chunked := fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", maxDocumentBytes+1, strings.Repeat("1", maxDocumentBytes+1))
	for _, c := range []struct{ request, want string }{
		{"GET /apps" + head + "X: " + strings.Repeat("x", 16000) + "\r\n\r\n", `^HTTP/1.1 200`},
		{"GET /apps" + head + "X: " + strings.Repeat("x", 17000) + "\r\n\r\n", `^HTTP/1.1 431.*"error"`},
		{"GET /apps" + head + "X: " + strings.Repeat("x", 40000) + "\r\n\r\n", `^HTTP/1.1 431`},
		{"GET /apps?" + strings.Repeat("x", 2100) + head + "\r\n", `^HTTP/1.1 400.*2 KiB`},
		{"POST /apps/apply" + head + "Content-Length: 300000000\r\n\r\n", `^HTTP/1.1 413.*256 MiB`},
		{"POST /apps/apply" + head + chunked, `^HTTP/1.1 413.*8 MiB`},
		{"PUT /stream?" + strings.Repeat("x", 3000) + head + chunked, `^HTTP/1.1 200.*8388609`},
		{"GET /v1/secrets/key" + head + "\r\n", `^HTTP/1.1 405.*Allow: DELETE`},
		{"HEAD /version" + head + "\r\n", `^HTTP/1.1 200.*\r\n\r\n$`},
	} {
		if got := converse(t, addr, c.request); !regexp.MustCompile("(?s)" + c.want).MatchString(got) {
			t.Errorf("%.40q: got %.300q, want %s", c.request, got, c.want)
		}
	}
}

func TestStalledClientsAreDropped(t *testing.T) {
	f := newFixture(t)
	const brief = 50 * time.Millisecond
	f.patience = patience{brief, brief, brief, brief}
	f.table = append(f.table, route{method: "PUT", pattern: "/echo", scope: "s3:write", stream: true, handle: func(w http.ResponseWriter, r *http.Request) error {
		_, err := io.Copy(io.Discard, r.Body)
		for piece := make([]byte, 1<<20); err == nil; {
			_, err = w.Write(piece)
		}
		return err
	}})
	addr, _ := f.listen()
	head := " HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer " + f.token + "\r\n"
	for _, stalled := range []string{
		"", "GET /apps" + head, "GET /apps" + head + "\r\n", "POST /v1/secrets" + head + "Content-Length: 9\r\n\r\n{",
		"POST /v1/secrets HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n{", "PUT /echo" + head + "Content-Length: 9\r\n\r\n{",
	} {
		converse(t, addr, stalled)
	}

	deaf, err := net.Dial("tcp", addr)
	check(t, err)
	defer deaf.Close()
	_, err = io.WriteString(deaf, "PUT /echo"+head+"\r\n")
	check(t, err)
	// Under load its headers may be too slow already. Either way the server hangs up, and then a write fails.
	check(t, deaf.SetDeadline(time.Now().Add(30*time.Second)))
	for piece := make([]byte, 1<<16); err == nil; {
		_, err = deaf.Write(piece)
	}
	if os.IsTimeout(err) {
		t.Error("the server waits for a client that does not read")
	}
}

func TestChangeOutlastsItsClientAndShutdown(t *testing.T) {
	f := newFixture(t)
	begun, outcome := make(chan struct{}), make(chan error, 1)
	f.table = append(f.table, route{method: "POST", pattern: "/change", scope: "apps:write", audit: "change", handle: func(w http.ResponseWriter, r *http.Request) error {
		close(begun)
		<-f.life.Done()
		outcome <- r.Context().Err()
		return replyStatus(w, "ok", nil)
	}})
	addr, stop := f.listen()
	conn, err := net.Dial("tcp", addr)
	check(t, err)
	defer conn.Close()
	_, err = fmt.Fprintf(conn, "POST /change HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer %s\r\n\r\n", f.token)
	check(t, err)
	<-begun
	check(t, conn.(*net.TCPConn).CloseWrite()) // which the server takes for a hang-up
	converse(t, addr, "GET /health HTTP/1.0\r\n\r\n")
	stop()
	check(t, <-outcome)
	answer, err := http.ReadResponse(bufio.NewReader(conn), nil)
	check(t, err)
	defer answer.Body.Close()
	if answer.StatusCode != http.StatusOK {
		t.Errorf("got %s", answer.Status)
	}
}

func TestAudit(t *testing.T) {
	f := newFixture(t)
	reader, writer := f.tokenWith("reader", 0, "secrets:read"), f.tokenWith("writer", 0, "secrets:write")
	const value = "hunter2"
	f.expect(writer, "POST", "/v1/secrets", "\ufeff"+`{"name": "db", "value": "`+value+`"}`, 200, `"ok"`)
	f.expect(writer, "POST", "/v1/secrets", `{"name": "db", "value": `+value+`}`, 400, `^\{"error":"the body is not JSON from byte 25 on`)
	f.expect(writer, "POST", "/v1/secrets", `{"name": "db", "value": 1234}`, 400, `"value cannot be this number;`)
	f.expect(writer, "POST", "/v1/secrets", `{"name": "db", "value": "`+"\xff"+`"}`, 400, `not UTF-8`)
	f.expect(writer, "POST", "/v1/secrets", `{"name": "db"}`, 400, `no value`)
	f.expect(reader, "GET", "/v1/secrets", "", 200, `^\["db"\]`)
	f.expect(reader, "DELETE", "/v1/secrets/db", "", 403, "")
	f.expect("", "DELETE", "/v1/secrets/db", "", 401, "")
	if stored, err := f.engine.Secret(t.Context(), "db"); err != nil || string(stored) != value {
		t.Errorf("stored %q, %v", stored, err)
	}
	f.expect(f.token, "DELETE", "/v1/secrets/db", "", 200, "removed")
	f.expect(f.token, "DELETE", "/v1/secrets/db", "", 404, "not found")

	entries, err := f.engine.DB().AuditLog(t.Context(), 100)
	check(t, err)
	var got []string
	for _, e := range slices.Backward(entries) {
		got = append(got, strings.Join([]string{e.Actor, e.Action, e.Target, e.Outcome}, " "))
	}
	if want := []string{
		"writer secret_set db ok", "writer secret_set  failed", "writer secret_set db failed",
		"writer secret_set  failed", "writer secret_set db failed", "reader secret_delete db denied", "api_token secret_delete db ok", "api_token secret_delete db failed",
	}; !slices.Equal(got, want) {
		t.Errorf("the log has\n%s", strings.Join(got, "\n"))
	}
	f.expect(f.token, "GET", "/v1/audit?limit=1", "", 200, `^\[\{"recorded_at":\d+,"actor":"api_token","action":"secret_delete","target":"db","outcome":"failed"\}\]`)
	f.expect(f.token, "GET", "/v1/audit?limit=-1", "", 400, "above 0")

	for range 510 {
		check(t, f.engine.DB().Audit(t.Context(), state.AuditEntry{Time: time.Now(), Actor: "busy"}))
	}
	if n := strings.Count(f.send(f.token, "GET", "/v1/audit?limit=9999", "").Body.String(), "actor"); n != 500 {
		t.Errorf("listed %d entries", n)
	}
}
