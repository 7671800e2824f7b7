package e2e

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

// A server is a running `yoq serve`.
type server struct {
	URL   string // with no path
	Token string // api_token
	Cmd   *exec.Cmd
	// Stop sends SIGTERM, and demands a clean exit. The end of the test calls it too.
	Stop func()

	t   *testing.T
	log string
}

// startServe returns once the server answers.
func startServe(t *testing.T, h *testhost.Host, flags ...string) *server {
	t.Helper()
	s := &server{URL: "http://127.0.0.1:7700", Cmd: h.Command("yoq", append([]string{"serve"}, flags...)...), t: t}
	if i := slices.Index(flags, "--port"); i >= 0 {
		s.URL = "http://127.0.0.1:" + flags[i+1]
	}
	log, err := os.CreateTemp(t.TempDir(), "serve")
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	s.log, s.Cmd.Stdout, s.Cmd.Stderr = log.Name(), log, log
	if err := s.Cmd.Start(); err != nil {
		t.Fatal(err)
	}
	s.Stop = sync.OnceFunc(func() {
		if s.Cmd.ProcessState == nil { // or the test has killed it
			_ = s.Cmd.Process.Signal(unix.SIGTERM)
			if err := s.Cmd.Wait(); err != nil {
				t.Errorf("yoq serve: %v", err)
			}
		}
		if t.Failed() {
			t.Logf("yoq serve wrote:\n%s", s.Log())
		}
	})
	t.Cleanup(s.Stop)
	h.Eventually(func() error {
		if log := s.Log(); !strings.Contains(log, "listening") {
			return fmt.Errorf("yoq serve is not listening: %s", log)
		}
		return nil
	})
	token, err := os.ReadFile(filepath.Join(h.State(), "api_token"))
	if err != nil {
		t.Fatal(err)
	}
	s.Token = string(token)
	return s
}

// Log returns what the server has written so far.
func (s *server) Log() string {
	text, _ := os.ReadFile(s.log)
	return string(text)
}

// Try sends a request with a token, unless that is empty.
func (s *server) Try(token, method, path, body string) (status int, answer string) {
	s.t.Helper()
	req, err := http.NewRequest(method, s.URL+path, strings.NewReader(body))
	if err != nil {
		s.t.Fatal(err)
	}
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		s.t.Fatal(err)
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		s.t.Fatal(err)
	}
	return resp.StatusCode, strings.TrimSpace(string(text))
}

// Do sends a request with api_token, and demands 200.
func (s *server) Do(method, path, body string) string {
	s.t.Helper()
	status, answer := s.Try(s.Token, method, path, body)
	if status != http.StatusOK {
		s.t.Fatalf("%s %s: %d %s", method, path, status, answer)
	}
	return answer
}
