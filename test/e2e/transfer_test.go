package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/test/testhost"
)

// pushNew pulls through registry, pushes blobs that are new to it, and has skopeo check them.
func pushNew(t *testing.T, h *testhost.Host, registry string) {
	t.Helper()
	h.Yoq("run", "--name", "box", registry+"/busybox", "sh", "-c", "echo new >/file")
	h.Yoq("commit", "box", registry+"/new")
	h.Yoq("rm", "box")
	h.Yoq("push", registry+"/new")
	skopeo(h, "copy", "--src-tls-verify=false", "docker://"+testhost.RegistryAddr+"/new", "dir:copy")
}

// once remembers what it was asked about.
type once struct{ seen sync.Map }

func (o *once) first(key string) bool {
	_, seen := o.seen.LoadOrStore(key, true)
	return !seen
}

func TestTokensExpireMidTransfer(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		// All tokens expire as the first of each kind of request arrives.
		var generation atomic.Int32
		var kinds once
		registry := startFront(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/token" {
				fmt.Fprintf(w, `{"token": "%d", "expires_in": 300}`, generation.Load())
				return
			}
			if r.Method != http.MethodHead && r.Method != http.MethodPost && kinds.first(fmt.Sprint(r.Method, strings.Contains(r.URL.Path, "/blobs/"))) {
				generation.Add(1)
			}
			if r.Header.Get("Authorization") != fmt.Sprint("Bearer ", generation.Load()) {
				w.Header().Set("WWW-Authenticate", fmt.Sprintf(`Bearer realm="http://%s/token",service="test"`, r.Host))
				w.WriteHeader(http.StatusUnauthorized)
				return
			}
			passOn.ServeHTTP(w, r)
		})
		pushNew(t, h, registry)
		if n := generation.Load(); n != 4 {
			t.Errorf("tokens expired %d times, want once for reading and writing each of blobs and manifests", n)
		}
	})
}

func TestOverloadIsRetried(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		var kinds once
		statuses := map[string]int{
			http.MethodGet: http.StatusTooManyRequests, http.MethodHead: http.StatusInternalServerError,
			http.MethodPost: http.StatusBadGateway, http.MethodPut: http.StatusServiceUnavailable,
		}
		pushNew(t, h, startFront(t, func(w http.ResponseWriter, r *http.Request) {
			if kinds.first(fmt.Sprint(r.Method, strings.Contains(r.URL.Path, "/blobs/"))) {
				w.WriteHeader(statuses[r.Method])
				return
			}
			passOn.ServeHTTP(w, r)
		}))
	})
}

func TestLongRateLimitIsReported(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		var refusals atomic.Int32
		registry := startFront(t, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/v2/" {
				refusals.Add(1)
				w.Header().Set("Retry-After", "21600")
				http.Error(w, `{"errors": [{"code": "TOOMANYREQUESTS", "message": "pull rate limit reached"}]}`, http.StatusTooManyRequests)
			}
		})
		expectRefusal(t, h, 1, "pull rate limit reached", "pull", "-q", registry+"/busybox")
		if n := refusals.Load(); n != 1 {
			t.Errorf("asked %d times, though told to wait", n)
		}
	})
}

func TestCredentialsStayBehindOnARedirect(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		// Only the port differs, for which Go's own client would pass the header on.
		var served atomic.Int32
		storage := startFront(t, func(w http.ResponseWriter, r *http.Request) {
			served.Add(1)
			if r.Header.Get("Authorization") != "" {
				t.Errorf("the storage got credentials with %s", r.URL)
			}
			passOn.ServeHTTP(w, r)
		})
		registry := startFront(t, behindPassword(func(w http.ResponseWriter, r *http.Request) {
			if isBlob(r) {
				http.Redirect(w, r, "http://"+storage+r.URL.Path, http.StatusTemporaryRedirect)
				return
			}
			passOn.ServeHTTP(w, r)
		}))
		logIn(h, registry)
		expect(t, h, registry+"/busybox", map[string]string{"echo runs": "runs"})
		if n := served.Load(); n != 2 {
			t.Errorf("the storage served %d blobs, want the configuration and the layer", n)
		}
	})
}

// A halfServed is an image with a layer whose download stops halfway, unless it asks for a range.
type halfServed struct {
	image   string
	layer   v1.Hash
	half    int
	resumed atomic.Int64 // where the last range began
}

func serveHalf(t *testing.T, h *testhost.Host, then func(*http.Request)) *halfServed {
	content := archive(t, file("big", string(noise(2<<20))), file("last", "whole"))
	layer := uncompressed(content)
	digest, err := layer.Digest()
	check(t, err)
	h.Registry.Put("big", busyboxWith(t, h, layer))

	s := &halfServed{layer: digest, half: len(content) / 2}
	s.image = startFront(t, func(w http.ResponseWriter, r *http.Request) {
		var from int64
		if !strings.HasSuffix(r.URL.Path, digest.Hex) {
			passOn.ServeHTTP(w, r)
		} else if _, err := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-", &from); err == nil {
			s.resumed.Store(from)
			passOn.ServeHTTP(w, r)
		} else {
			w.Header().Set("Content-Length", fmt.Sprint(len(content)))
			_, _ = w.Write(content[:s.half])
			_ = http.NewResponseController(w).Flush()
			then(r)
		}
	}) + "/big"
	return s
}

func (s *halfServed) expectResumed(t *testing.T, h *testhost.Host) {
	t.Helper()
	expect(t, h, s.image, map[string]string{"cat /last": "whole"})
	if from := s.resumed.Load(); from != int64(s.half) {
		t.Errorf("the download resumed at %d, want %d", from, s.half)
	}
}

func TestDownloadResumesAfterALostConnection(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		serveHalf(t, h, func(*http.Request) {}).expectResumed(t, h)
	})
}

func TestDownloadResumesAfterAnInterrupt(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		s := serveHalf(t, h, func(r *http.Request) { <-r.Context().Done() })
		pull := h.Command("yoq", "pull", s.image)
		check(t, pull.Start())
		h.Eventually(func() error {
			info, err := os.Stat(filepath.Join(h.State(), "blobs/partial", s.layer.Hex))
			if err == nil && info.Size() != int64(s.half) {
				return fmt.Errorf("%d bytes of %d are on disk", info.Size(), s.half)
			}
			return err
		})
		check(t, pull.Process.Signal(os.Interrupt))
		if status, err := testhost.ExitStatus(pull.Wait()); status != 130 {
			t.Errorf("status %d (%v), want 130", status, err)
		}
		s.expectResumed(t, h)
	})
}

func TestPushSendsOnlyWhatTheRegistryLacks(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		var mu sync.Mutex
		var steps []string
		registry := startFront(t, func(w http.ResponseWriter, r *http.Request) {
			mu.Lock()
			if query := r.URL.Query(); query.Has("mount") {
				steps = append(steps, "mount from "+query.Get("from"))
			} else if query.Has("digest") {
				steps = append(steps, "upload")
			}
			mu.Unlock()
			passOn.ServeHTTP(w, r)
		})
		expectSteps := func(want ...string) {
			t.Helper()
			mu.Lock()
			defer mu.Unlock()
			if slices.Sort(steps); !slices.Equal(steps, want) {
				t.Errorf("the push took the steps %q, want %q", steps, want)
			}
			steps = nil
		}

		// The base is in another repository; the layer and the configuration are new.
		pushNew(t, h, registry)
		expectSteps("mount from busybox", "upload", "upload")
		h.Yoq("push", registry+"/new", registry+"/new:again")
		expectSteps()
		h.Yoq("push", registry+"/new", registry+"/other")
		expectSteps("mount from new", "mount from new", "mount from new")
	})
}
