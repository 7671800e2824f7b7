package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

// expect sends a request, and returns the last group of what its answer must match.
func (s *server) expect(token, method, path, body string, status int, pattern string) string {
	s.t.Helper()
	got, answer := s.Try(token, method, path, body)
	match := regexp.MustCompile(pattern).FindStringSubmatch(answer)
	if got != status || match == nil {
		s.t.Fatalf("%s %s: got %d %s; want %d and %s", method, path, got, answer, status, pattern)
	}
	return match[len(match)-1]
}

func (s *server) await(h *testhost.Host, path, pattern string) {
	s.t.Helper()
	h.Eventually(func() error {
		if _, answer := s.Try(s.Token, "GET", path, ""); !regexp.MustCompile(pattern).MatchString(answer) {
			return fmt.Errorf("%s gave no match for %s in %s", path, pattern, answer)
		}
		return nil
	})
}

// post does not wait. The channel gets the status, or 0 if hangUp comes first.
func (s *server) post(path, body string) (status <-chan int, hangUp func()) {
	ctx, cancel := context.WithCancel(s.t.Context())
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, s.URL+path, strings.NewReader(body))
	check(s.t, err)
	req.Header.Set("Authorization", "Bearer "+s.Token)
	answered := make(chan int, 1)
	go func() {
		defer close(answered)
		if resp, err := http.DefaultClient.Do(req); err == nil {
			answered <- resp.StatusCode
			_ = resp.Body.Close()
		}
	}()
	return answered, cancel
}

// shopSnapshot has a service that serves its version, once the volume has a file named after it.
func shopSnapshot(version, extra string) string {
	return strings.NewReplacer("IMAGE", testhost.Busybox, "VERSION", version, "EXTRA", extra).Replace(`{"app_name": "shop",
		"services": [{"name": "web", "image": "IMAGE", "ports": [{"host_port": 8080, "container_port": 80}], "rollout": {"order": "start_first"},
			"command": ["sh", "-c", "touch /gate/1; until [ -e /gate/VERSION ]; do sleep .05; done; echo VERSION > /tmp/version; exec httpd -f -h /tmp"],
			"volumes": [{"source": "gate", "target": "/gate"} EXTRA], "health_check": {"kind": "tcp", "port": 80}}],
		"workers": [{"name": "job", "image": "IMAGE", "command": ["sh", "-c", "echo tried; exit 3"]}]}`)
}

func TestAPI(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		s := startServe(t, h, "--port", "7711", "--log-format", "text")
		if got := h.Try(h.Command("yoq", "serve", "--port", "7711")); got.Status != 1 || !strings.Contains(got.Stderr, "--port") {
			t.Errorf("a second server on the port gave %+v", got)
		}
		var ci struct{ Scopes, Token string }
		check(t, json.Unmarshal([]byte(h.Yoq("token", "create", "ci", "--scope", "apps:write", "--scope", "services:*", "--ttl", "30d", "--json")), &ci))
		serving := func(version string) { eventuallyMatches(h, "^"+version, "curl", "-sS", "localhost:8080/version") }
		open := func(version string) {
			check(t, os.WriteFile(filepath.Join(h.State(), "volumes/shop_gate/data", version), nil, 0o644))
		}

		s.expect(ci.Token, "POST", "/apps/dry-run", shopSnapshot("1", ""), 200, `"create":2`)
		first := s.expect(ci.Token, "POST", "/apps/apply", shopSnapshot("1", ""), 200, `"release_id":"(\w+)","placed":1,"failed":0.*"status":"completed"`)
		serving("1")
		s.expect(ci.Token, "POST", "/apps/shop/workers/job/run", "", 200, `"placed":1,"failed":1.*"exit_code":3,"output":"tried\\n"`)
		s.expect(ci.Token, "POST", "/apps/shop/workers/web/run", "", 404, "no worker")
		s.expect(ci.Token, "POST", "/apps/shop/rollout/pause", "", 400, "no active rollout")
		s.expect(ci.Token, "GET", "/apps/none/status", "", 404, "not found")

		t.Log("a release outlasts its client")
		bind := fmt.Sprintf(`, {"source": %q, "target": "/work"}`, h.Work)
		_, hangUp := s.post("/apps/apply", shopSnapshot("2", bind))
		s.await(h, "/apps/shop/history", `^\[\{[^{]*"status":"in_progress"`)
		hangUp()
		s.expect(ci.Token, "POST", "/apps/apply", shopSnapshot("1", ""), 409, "in progress")
		open("2")
		s.await(h, "/v1/audit?limit=2", `"actor":"api_token","action":"app_apply","target":"shop/\w+","outcome":"ok"`)
		serving("2")
		s.expect(ci.Token, "POST", "/apps/shop/workers/job/run", "", 403, "bind mount")
		s.expect(ci.Token, "POST", "/apps/shop/rollback", `{"print": true}`, 200, `^\{"app_name":"shop".*echo 1`)
		s.expect(ci.Token, "POST", "/apps/shop/rollback", "", 200, `"status":"completed".*"source_release_id":"`+first)
		serving("1")
		s.expect(ci.Token, "POST", "/apps/shop/rollback", "", 403, "bind mount")

		t.Log("and its server")
		status, _ := s.post("/apps/apply", shopSnapshot("3", ""))
		s.await(h, "/apps/shop/history", `^\[\{[^{]*"status":"in_progress"`)
		s.expect(ci.Token, "POST", "/apps/shop/rollout/pause", "", 200, `"rollout_control_state":"paused"`)
		s.expect(ci.Token, "POST", "/apps/shop/rollout/resume", "", 200, `"rollout_control_state":"active"`)
		if s.Stop(); <-status != http.StatusServiceUnavailable {
			t.Error("the apply was not told of the shutdown")
		}
		open("3")
		serving("3")
		s = startServe(t, h)
		s.await(h, "/apps/shop/history", `^\[\{[^{]*"status":"completed"`)

		t.Log("endpoints")
		endpoint := "/v1/services/web/endpoints/" + s.expect(ci.Token, "GET", "/v1/services/web/endpoints", "", 200, `"endpoint_id":"(\w+)"`)
		s.expect(ci.Token, "POST", "/v1/services/web/reconcile", "", 200, "queued")
		s.expect(ci.Token, "POST", endpoint+"/drain", "", 200, "draining")
		s.expect(ci.Token, "GET", "/v1/services/web", "", 200, `"eligible_endpoints":0.*"draining_endpoints":1`)
		s.expect(ci.Token, "DELETE", endpoint, "", 200, "removed")
		s.expect(ci.Token, "DELETE", endpoint, "", 404, "no endpoint")

		t.Log("containers and images")
		s.expect(ci.Token, "POST", "/deploy", `{"volume_app": "shop", "services": [{"name": "echo", "image": "`+testhost.Busybox+`",
			"command": "trap exit TERM; echo '<a>'; echo b; sleep 600 & wait"}]}`, 200, `"placed":1,"failed":0.*"service_count":2`)
		s.await(h, "/containers/shop-echo-1/logs?tail=1", `^\{"logs":"b\\n"`)
		id := s.expect(s.Token, "GET", "/containers", "", 200, `"id":"(\w+)","name":"shop-echo-1"[^}]*"status":"running","hostname":"shop-echo-1"`)
		image := "/images/" + s.expect(s.Token, "GET", "/images", "", 200, `"id":"(\w+)"`)
		s.expect(s.Token, "DELETE", image, "", 400, "in use")
		s.expect(s.Token, "DELETE", "/containers/"+id, "", 400, "is running")
		h.Kill(unix.SIGKILL, "yoq-supervisor "+id)
		h.Eventually(func() error { // with no command to do it
			if len(h.Find("yoq-supervisor "+id)) == 0 {
				return fmt.Errorf("%s has not been adopted", id)
			}
			return nil
		})
		s.expect(s.Token, "POST", "/containers/"+id+"/stop", "", 200, "stopped")
		s.expect(s.Token, "POST", "/containers/"+id+"/stop", "", 400, "not running")
		s.expect(s.Token, "DELETE", "/containers/"+id, "", 200, "removed")
		s.expect(s.Token, "GET", "/containers/"+id, "", 404, "not found")
		h.Yoq("down", "-v", "-p", "shop")

		h.Yoq("token", "revoke", "ci")
		s.expect(ci.Token, "GET", "/apps", "", 401, "revoked")
		for args, pattern := range map[string]string{
			"token list": `ci +apps:write,services:\* +revoked +2`,
			"audit":      `(?s)local +token_revoke +ci +ok.*ci +app_rollback +shop +denied.*ci +app_apply +shop/` + first + ` +ok`,
		} {
			if got := h.Yoq(strings.Fields(args)...); !regexp.MustCompile(pattern).MatchString(got) || strings.Contains(got+s.Log(), ci.Token) {
				t.Errorf("yoq %s gave\n%s", args, got)
			}
		}
	})
}
