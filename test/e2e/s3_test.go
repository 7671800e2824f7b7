package e2e

import (
	"cmp"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"yoq/internal/crash"
	"yoq/test/testhost"
)

const s3Endpoint = "http://127.0.0.1:9000"

// startS3 also gives the host's commands what both clients need to reach it, and nothing else.
func startS3(t *testing.T, h *testhost.Host) *server {
	for line := range strings.Lines(h.Yoq("s3", "credentials") + `
		AWS_DEFAULT_REGION=anywhere
		AWS_EC2_METADATA_DISABLED=true
		AWS_MAX_ATTEMPTS=1
		LC_ALL=C.UTF-8
		RCLONE_CONFIG_YOQ_TYPE=s3
		RCLONE_CONFIG_YOQ_PROVIDER=Other
		RCLONE_CONFIG_YOQ_ENV_AUTH=true
		RCLONE_CONFIG_YOQ_ENDPOINT=` + s3Endpoint) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		h.Setenv(name, value)
	}
	return startServe(t, h, "--s3-port", "9000")
}

// writeAwkwardTree makes small files, and one that both clients send in parts.
func writeAwkwardTree(t *testing.T, root string, files int, largest int64) {
	names := []string{
		"two words", " padded ", "a+b=c", "100%", "%2F", "what?", "#hash", "a&b;c", `"quoted"`, "it's", "<tag>", "[a]{b}", "*",
		"é", "e\u0301", "日本語", "🙂", "-flag", ".hidden", "...", "dot.", "a:b", "$HOME", "~", "UPPER", "upper", strings.Repeat("long", 60),
	}
	content := rand.NewChaCha8([32]byte{})
	write := func(path string, size int64) {
		check(t, os.MkdirAll(filepath.Dir(path), 0o755))
		f, err := os.Create(path)
		check(t, err)
		_, err = io.CopyN(f, content, size)
		check(t, cmp.Or(err, f.Close()))
	}
	for i, n := 0, len(names); i < files; i++ {
		write(filepath.Join(root, names[(i+i/n)%n], strconv.Itoa(i/n/n), names[i%n]), int64(i*37%5000))
	}
	write(filepath.Join(root, "large file"), largest)
}

func TestS3ClientsRoundTripATree(t *testing.T) {
	files, largest := 60, int64(20<<20)
	if fullSize {
		files, largest = 2000, 1<<30
	}
	testhost.Both(t, testhost.Config{Timeout: 15 * time.Minute}, func(t *testing.T, h *testhost.Host) {
		s := startS3(t, h)
		aws := func(args ...string) string {
			return h.Output(h.Command("aws", append([]string{"--endpoint-url", s3Endpoint, "s3"}, args...)...))
		}
		rclone := func(args ...string) string {
			return h.Output(h.Command("rclone", append([]string{"--retries=1", "--low-level-retries=1", "--s3-upload-cutoff=8M", "--no-unicode-normalization"}, args...)...))
		}
		expectCopy := func(dir string) {
			diff := exec.Command("diff", "-rq", "tree", dir)
			diff.Dir = h.Work
			h.Output(diff)
			check(t, os.RemoveAll(filepath.Join(h.Work, dir)))
		}
		writeAwkwardTree(t, filepath.Join(h.Work, "tree"), files, largest)

		// Each fetches what the other has sent.
		rclone("copy", "tree", "yoq:box/rclone")
		aws("sync", "--only-show-errors", "s3://box/rclone", "by-aws")
		expectCopy("by-aws")
		aws("sync", "--only-show-errors", "tree", "s3://box/aws")
		rclone("copy", "--s3-list-chunk=17", "yoq:box/aws", "by-rclone")
		expectCopy("by-rclone")
		rclone("move", "yoq:box/aws", "yoq:box/moved")
		rclone("check", "--fast-list", "tree", "yoq:box/moved")

		// The API has the same objects.
		s.Do(http.MethodPut, "/s3/box/a", "file")
		s.Do(http.MethodPut, "/s3/box/a/b%20c", "beneath")
		url := aws("presign", "s3://box/a/b c")
		if got := h.Output(h.Command("curl", "-sS", "--range", "2-", url)) + s.Do(http.MethodGet, "/s3/box/a", ""); got != "neathfile" {
			t.Errorf("got %q", got)
		}
		h.Yoq("s3", "credentials", "--rotate")
		for _, url := range []string{url, s3Endpoint + "/box/a"} {
			if status := h.Output(h.Command("curl", "-sSo/dev/null", "-w%{http_code}", url)); status != "403" {
				t.Errorf("%s gave %s", url, status)
			}
		}

		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.Cmd.Process.Pid))
		check(t, err)
		peak, err := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+) kB`).FindSubmatch(status)[1]))
		check(t, err)
		if t.Logf("the server's peak was %d MB", peak<<10/1e6); peak<<10 > 100e6 {
			t.Error("the bodies were not streamed")
		}
	})
}

func TestS3WritesAreWholeOrAbsent(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		h.Yoq("ps")
		h.SmallDisk(filepath.Join(h.State(), "s3"), 16<<20)
		s := startServe(t, h)
		s.Do(http.MethodPut, "/s3/box", "")
		s.Do(http.MethodPut, "/s3/box/key", "first")
		for _, kill := range []struct{ step, left string }{{"s3.received", "first"}, {"s3.swept", "s3.swept"}, {"s3.indexed", "s3.indexed"}} {
			s.Stop()
			h.Setenv(crash.Variable, kill.step)
			s = startServe(t, h)
			h.Setenv(crash.Variable, "")
			h.Try(h.Command("curl", "-sXPUT", "-d", kill.step, "--oauth2-bearer", s.Token, s.URL+"/s3/box/key"))
			_ = s.Cmd.Wait()
			s = startServe(t, h)
			if got := s.Do(http.MethodGet, "/s3/box/key", ""); got != kill.left {
				t.Errorf("a kill at %s left %q", kill.step, got)
			}
			h.Eventually(func() error {
				stored, _ := filepath.Glob(filepath.Join(h.State(), "s3/data/*/*"))
				if incoming, _ := filepath.Glob(filepath.Join(h.State(), "s3/incoming/*")); len(stored) != 1 || len(incoming) > 0 {
					return fmt.Errorf("a kill at %s left the files %q and %q", kill.step, stored, incoming)
				}
				return nil
			})
		}

		// On a full disk a write fails whole, and a deletion still makes room.
		s.Do(http.MethodPut, "/s3/box/large", strings.Repeat("x", 4<<20))
		_ = os.WriteFile(filepath.Join(h.State(), "s3/filler"), make([]byte, 16<<20), 0o600)
		if status, answer := s.Try(s.Token, http.MethodPut, "/s3/box/key", "lost"); status != http.StatusInsufficientStorage {
			t.Errorf("on a full disk: %d %s", status, answer)
		}
		if status, answer := s.Try(s.Token, http.MethodDelete, "/s3/box/large", ""); status != http.StatusNoContent {
			t.Errorf("a deletion on a full disk: %d %s", status, answer)
		}
		if got := s.Do(http.MethodGet, "/s3/box/key", ""); got != "s3.indexed" {
			t.Errorf("the full disk left %q", got)
		}
		s.Do(http.MethodPut, "/s3/box/key", "last")
	})
}
