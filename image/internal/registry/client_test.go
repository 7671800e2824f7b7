package registry

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/internal/inroot/treetest"
)

var (
	must    = treetest.Must
	content = bytes.Repeat([]byte("0123456789"), 10_000)
	blob    = v1.Descriptor{Size: int64(len(content)), Digest: v1.Hash{Algorithm: "sha256", Hex: "abc"}}
)

func TestMain(m *testing.M) {
	firstBackoff = time.Millisecond
	m.Run()
}

// isolate gives a test its own settings, and returns its Docker directory.
func isolate(t *testing.T) string {
	for _, variable := range []string{mirrorsVariable, insecureVariable, "DOCKER_AUTH_CONFIG"} {
		t.Setenv(variable, "")
	}
	dir := t.TempDir()
	t.Setenv("DOCKER_CONFIG", dir)
	return dir
}

func newServer(t *testing.T, handler http.HandlerFunc) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	t.Cleanup(server.Close)
	return server
}

func serve(t *testing.T, handler http.HandlerFunc) (host string) {
	server := newServer(t, handler)
	server.Start()
	return server.Listener.Addr().String()
}

// open answers the greeting, and leaves the rest to handler.
func open(handler http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/v2/" {
			handler(w, r)
		}
	}
}

func serveBlob(w http.ResponseWriter, r *http.Request) {
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
}

// sendPart sends the start of a response that promises all the content.
func sendPart(w http.ResponseWriter, n int) {
	w.Header().Set("Content-Length", fmt.Sprint(len(content)))
	_, _ = w.Write(content[:n])
	_ = http.NewResponseController(w).Flush()
}

func dial(t *testing.T, host string, access Access) (*Client, error) {
	e, err := Origin(host)
	must(t, err)
	c, err := Connect(t.Context(), e, "app", access)
	if err == nil {
		t.Cleanup(c.Close)
	}
	return c, err
}

// fetch downloads the blob and checks it.
func fetch(t *testing.T, host string) error {
	c, err := dial(t, host, Pull)
	if err != nil {
		return err
	}
	r := c.Blob(t.Context(), blob, 0)
	defer func() { _ = r.Close() }()

	got, err := io.ReadAll(r)
	if errors.Is(err, io.EOF) {
		t.Errorf("%q passes for the end of the blob", err)
	}
	if err == nil && !bytes.Equal(got, content) {
		t.Errorf("got %d bytes that are not the blob", len(got))
	}
	return err
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) || strings.ContainsAny(err.Error(), "\n\x1b") {
		t.Errorf("got error %q; want one plain line with %q", err, part)
	}
}

func TestDownloadOutlastsTrouble(t *testing.T) {
	isolate(t)
	defer func(old time.Duration) { stallTimeout = old }(stallTimeout)
	stallTimeout = 500 * time.Millisecond

	answer := func(code int, retryAfter string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Retry-After", retryAfter)
			http.Error(w, `{"errors":[{"message":"go\n\u001baway"}]}`, code)
		}
	}
	cut := func(w http.ResponseWriter, _ *http.Request) { sendPart(w, 1234) }
	hangUp := func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }
	whole := func(w http.ResponseWriter, _ *http.Request) { sendPart(w, len(content)) }
	resumed := func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasPrefix(r.Header.Get("Range"), "bytes=1234-") {
			t.Errorf("resumed with range %q", r.Header.Get("Range"))
		}
		serveBlob(w, r)
	}
	type script = []http.HandlerFunc // The last repeats.
	for name, c := range map[string]struct {
		script   script
		requests int
		atLeast  time.Duration
		err      string
	}{
		"overload":      {script: script{answer(429, ""), answer(500, ""), answer(503, ""), serveBlob}, requests: 4},
		"Retry-After":   {script: script{answer(429, "1"), serveBlob}, requests: 2, atLeast: time.Second},
		"hang-up":       {script: script{hangUp, serveBlob}, requests: 2},
		"cut":           {script: script{cut, answer(502, ""), resumed}, requests: 3},
		"stall":         {script: script{func(w http.ResponseWriter, r *http.Request) { cut(w, r); <-r.Context().Done() }, resumed}, requests: 2},
		"range ignored": {script: script{cut, whole}, requests: 2},
		"range refused": {script: script{cut, answer(416, ""), whole}, requests: 3},
		"wrong range":   {script: script{cut, answer(206, ""), whole}, requests: 3},
		"always cut":    {script: script{cut}, requests: 1 + maxRetries, err: "pull again to resume"},
		"never answers": {script: script{cut, hangUp}, requests: 2 + maxRetries, err: "closes the connection"},
		"always down":   {script: script{answer(503, "")}, requests: 1 + maxRetries, err: "(go away); try again later"},
		"a long wait":   {script: script{answer(429, "3600")}, requests: 1, err: "limiting requests"},
		"missing":       {script: script{answer(404, "")}, requests: 1, err: "not found"},
		"forbidden":     {script: script{answer(403, "")}, requests: 1, err: "yoq login"},
	} {
		t.Run(name, func(t *testing.T) {
			var requests atomic.Int32
			host := serve(t, open(func(w http.ResponseWriter, r *http.Request) {
				c.script[min(int(requests.Add(1)), len(c.script))-1](w, r)
			}))
			start := time.Now()
			if err := fetch(t, host); c.err == "" {
				must(t, err)
			} else {
				wantError(t, err, c.err)
			}
			if n, took := int(requests.Load()), time.Since(start); n != c.requests || took < c.atLeast {
				t.Errorf("%d requests in %v; want %d in at least %v", n, took, c.requests, c.atLeast)
			}
		})
	}
}

// withTokens guards handler with tokens from a service on another port, which
// wants the password "secret". Each token is good for one request.
func withTokens(t *testing.T, scope string, handler http.HandlerFunc) http.HandlerFunc {
	var valid sync.Map
	var issued atomic.Int32
	service := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password != "secret" || r.URL.Query().Get("scope") != scope {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		token := issued.Add(1)
		valid.Store(fmt.Sprint("Bearer ", token), true)
		_, _ = fmt.Fprintf(w, `{"token":"%d"}`, token)
	})
	return func(w http.ResponseWriter, r *http.Request) {
		if _, ok := valid.LoadAndDelete(r.Header.Get("Authorization")); ok {
			handler(w, r)
			return
		}
		w.Header().Set("WWW-Authenticate", `Bearer realm="http://`+service+`/token",service="test"`)
		w.WriteHeader(http.StatusUnauthorized)
	}
}

func TestTokenExpiresDuringADownload(t *testing.T) {
	dir := isolate(t)
	host := serve(t, withTokens(t, "repository:app:pull", func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Range") == "" {
			sendPart(w, 1234)
		} else {
			serveBlob(w, r)
		}
	}))
	wantError(t, fetch(t, host), "yoq login "+host)
	writeFile(t, dir+"/config.json", configFor(host))
	must(t, fetch(t, host))
}

func TestUploadOutlastsTrouble(t *testing.T) {
	dir := isolate(t)
	var puts, stored atomic.Int32
	host := serve(t, withTokens(t, "repository:app:pull,push", func(w http.ResponseWriter, r *http.Request) {
		switch body, _ := io.ReadAll(r.Body); {
		case r.Method == http.MethodHead:
			w.WriteHeader(http.StatusNotFound)
		case r.Method == http.MethodPost && r.URL.Path == "/v2/app/blobs/uploads/":
			w.Header().Set("Location", "/upload?state=1")
			w.WriteHeader(http.StatusAccepted)
		case puts.Add(1) == 1:
			w.WriteHeader(http.StatusBadGateway)
		case puts.Load() == 2: // The upload did not survive that.
			w.WriteHeader(http.StatusNotFound)
		case bytes.Equal(body, content) && r.URL.RawQuery == "digest=sha256%3Aabc&state=1":
			stored.Add(1)
			w.WriteHeader(http.StatusCreated)
		}
	}))
	writeFile(t, dir+"/config.json", configFor(host))
	c, err := dial(t, host, Push)
	must(t, err)
	sent, err := c.PutBlob(t.Context(), blob, "", func() io.Reader { return bytes.NewReader(content) })
	if err != nil || !sent || stored.Load() != 1 {
		t.Errorf("sent=%v, stored %d times, error %v", sent, stored.Load(), err)
	}
}

func TestUploadOutlastsAStall(t *testing.T) {
	isolate(t)
	defer func(old time.Duration) { stallTimeout = old }(stallTimeout)
	stallTimeout = 500 * time.Millisecond

	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	var puts atomic.Int32
	host := serve(t, open(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Method == http.MethodHead:
			w.WriteHeader(http.StatusNotFound)
		case r.Method == http.MethodPost: // The answer's body never ends.
			w.Header().Set("Location", "/upload")
			w.WriteHeader(http.StatusAccepted)
			_ = http.NewResponseController(w).Flush()
			<-ctx.Done()
		case puts.Add(1) == 1:
			<-ctx.Done()
		default:
			_, _ = io.Copy(io.Discard, r.Body)
			w.WriteHeader(http.StatusCreated)
		}
	}))
	c, err := dial(t, host, Push)
	must(t, err)
	large := make([]byte, 64<<20) // More than the sockets hold.
	_, err = c.PutBlob(ctx, v1.Descriptor{Size: int64(len(large)), Digest: blob.Digest}, "", func() io.Reader { return bytes.NewReader(large) })
	must(t, err)
}

func withPassword(handler http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if user, password, _ := r.BasicAuth(); user == "me" && password == "secret" {
			handler(w, r)
			return
		}
		w.Header().Set("WWW-Authenticate", `Basic realm="test"`)
		w.WriteHeader(http.StatusUnauthorized)
	}
}

// The storage differs by port alone, which net/http takes for the same place.
func TestCredentialsStayBehindOnRedirect(t *testing.T) {
	dir := isolate(t)
	storage := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if got := r.Header.Get("Authorization") + r.Referer(); got != "" {
			t.Errorf("the storage was sent %q", got)
		}
		serveBlob(w, r)
	})
	redirect := http.RedirectHandler("http://"+storage+"/signed", http.StatusTemporaryRedirect).ServeHTTP
	for _, handler := range []http.HandlerFunc{withPassword(redirect), withTokens(t, "repository:app:pull", redirect)} {
		host := serve(t, handler)
		writeFile(t, dir+"/config.json", configFor(host))
		must(t, fetch(t, host))
	}
}

func TestNoRegistryThere(t *testing.T) {
	isolate(t)
	wantError(t, fetch(t, serve(t, http.NotFound)), "is not a registry")

	gone := newServer(t, nil)
	must(t, gone.Listener.Close())
	wantError(t, fetch(t, gone.Listener.Addr().String()), "cannot reach")
}
