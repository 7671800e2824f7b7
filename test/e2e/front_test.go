package e2e

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"yoq/test/testhost"
)

// passOn answers as the host's registry does. Tests put their own behaviour in front of it.
var passOn = httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: testhost.RegistryAddr})

// startFront serves plain HTTP on loopback, and returns the address.
func startFront(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

// behindPassword lets only the test host's registry account through to next.
func behindPassword(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if user, password, _ := r.BasicAuth(); user != testhost.RegistryUser || password != testhost.RegistryPassword {
			w.Header().Set("WWW-Authenticate", `Basic realm="test"`)
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		next(w, r)
	}
}

func isBlob(r *http.Request) bool { return strings.Contains(r.URL.Path, "/blobs/sha256:") }

// writeAtHome makes a file of the user's, and returns its path.
func writeAtHome(t *testing.T, h *testhost.Host, name, content string) string {
	t.Helper()
	path := filepath.Join(h.Home, name)
	h.Output(h.Command("mkdir", "-p", filepath.Dir(path)))
	check(t, os.WriteFile(path, []byte(content), 0o700))
	check(t, os.Chown(path, h.UID(), h.UID()))
	return path
}

func logIn(h *testhost.Host, registry string) {
	h.Yoq("login", "-u", testhost.RegistryUser, "-p", testhost.RegistryPassword, registry)
}
