package e2e

import (
	"bufio"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"

	"yoq/test/browser"
	"yoq/test/testhost"
)

// The client's log has markup, colours, a title, a progress bar, and a character that is written in halves.
const dashboardManifest = `
	[service.client]
	IMAGE
	command = ["sh", "-c", '''
		trap exit TERM
		echo '<img src=http://localhost:1/ onerror=alert(1)></script><b>bold</b>'
		printf '\033]0;title\007\033[1;31mred\033[0m plain\n10%%\r100%%\ncaf\303'
		wget -qO /dev/null web/version
		printf '\251\n'
		sleep 600 & wait''']
	depends_on = ["web"]
`

func TestDashboard(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		s, b := startServe(t, h), browser.Open(t)
		b.Do("Emulation.setDeviceMetricsOverride", browser.Params{"width": 1100, "height": 500, "deviceScaleFactor": 1, "mobile": false})
		b.Go(s.URL)
		b.Enter("#token", strings.Repeat("0", 64))
		b.Expect("#refusal", "^That token is wrong")
		b.Enter("#token", scopedToken(t, h, "apps", "apps:read"))
		b.Expect("#refusal", "lacks the scope status:read")
		b.Enter("#token", s.Token)
		b.Expect("h1", "^No apps yet$")

		writeManifest(t, h, webManifest("web", 1, 2, 8080, "")+dashboardManifest)
		h.Yoq("up", "-d")
		b.Expect("#services tbody tr", `^client running 1/1 .*\nweb healthy 2/2 [\d.]+% [\d.]+ [KM]iB `)
		b.Expect("#log-lines .text", `^<img src=http://localhost:1/ onerror=alert\(1\)></script><b>bold</b>\nred plain\n100%\ncafé$`)
		b.Expect("#log-lines .text *", "^red$")
		b.Expect("#map .node text", `^client\nweb$`)
		b.Expect("#map .label.open text", `^:80 `)

		h.Yoq("policy", "deny", "web", "client")
		h.Yoq("exec", "app-web-1", "sh", "-c", "nc -w 1 client 81 &>/dev/null &")
		h.Yoq("exec", "app-web-2", "sh", "-c", "echo news > /proc/1/fd/2")
		// This release starts alpha, and then fails to replace the client.
		writeManifest(t, h, webManifest("web", 1, 2, 8080, "")+strings.Replace(dashboardManifest, "trap exit TERM", "exit 7", 1)+
			"health_check = { type = \"tcp\", port = 1 }\n[service.alpha]\nIMAGE\ncommand = [\"httpd\", \"-f\"]\n")
		if got := h.Try(h.Command("yoq", "up", "-d")); got.Status != 1 {
			t.Fatalf("a release that cannot start gave %+v", got)
		}
		b.Expect("#rollout", `1 of 2 targets ready.* alpha-1 ready client-1 failed client-1: process failed .*7`)
		b.Expect("#releases li", `^\w+ ?current .*\n\w+ completed apply, 3 targets`)
		b.Expect("#map .label.blocked text", `^:81 · \d+ dropped$`)
		for _, plot := range []string{"#cpu", "#memory"} {
			b.Await(`document.querySelector("`+plot+` path").parentNode.parentNode.innerHTML`, `<path d="M[\d. ]+L[\d. ]+`)
		}

		b.Enter(`#services a[href$="service=web"]`, "")
		b.Expect("#log-lines > *", `^[\d:]{8} web-2 news$`)
		b.Expect("#memory .legend", `^web [\d.]+ [KM]iB$`)
		b.Do("Emulation.setDeviceMetricsOverride", browser.Params{"width": 360, "height": 500, "deviceScaleFactor": 1, "mobile": false})
		b.Await("document.documentElement.scrollWidth <= innerWidth", "true")

		s.Stop()
		b.Expect("#outage", "does not answer")
		b.Expect("#services", "web healthy")
		if log := s.Log(); strings.Contains(log, s.Token) || strings.Contains(log, "#token") {
			t.Errorf("the log has a token:\n%s", log)
		}
		s = startServe(t, h)
		h.Yoq("exec", "app-web-2", "sh", "-c", "echo later > /proc/1/fd/2")
		b.Expect("#log-lines .text", `^news\nlater$`)
		b.Expect("#outage", "^$")

		b.Go(s.URL + "/#token=" + scopedToken(t, h, "status", "status:read"))
		b.Expect("#releases", "lacks the scope apps:read")
		b.Expect("#logs", "lacks the scope containers:read")
		b.Expect("#services", "web healthy")
		b.Await("location.href + document.cookie + localStorage.length", `^http://127.0.0.1:7700/0$`)
		h.Yoq("token", "revoke", "status")
		b.Expect("#refusal", "revoked")

		for _, url := range b.Requests {
			if !strings.HasPrefix(url, s.URL+"/") && !strings.HasPrefix(url, "data:") || strings.Contains(url, s.Token) {
				t.Errorf("the page asked for %s", url)
			}
		}
		if len(b.Requests) == 0 || len(b.Complaints) > 0 {
			t.Errorf("%d requests, and the complaints %q", len(b.Requests), b.Complaints)
		}
		// Even a mistake in the script could neither make markup nor reach another origin.
		b.Await(`(() => { try { document.body.innerHTML = "<b>" } catch (e) { return e } })()`, "TrustedHTML")
		b.Await(`(addEventListener("securitypolicyviolation", e => window.refused = e.effectiveDirective), fetch("http://localhost:7700/health").catch(() => {}), window.refused)`, "^connect-src$")
		h.Yoq("down")
	})
}

func scopedToken(t *testing.T, h *testhost.Host, name, scope string) string {
	t.Helper()
	var created struct{ Token string }
	check(t, json.Unmarshal([]byte(h.Yoq("token", "create", name, "--scope", scope, "--json")), &created))
	return created.Token
}

func TestDashboardLink(t *testing.T) {
	testhost.Run(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		writeManifest(t, h, "[service.talker]\nIMAGE\ncommand = [\"sh\", \"-c\", \"seq 3; exec httpd -f\"]\n")
		h.Yoq("up", "-d")
		term := inTerminal(h, "serve")
		s := &server{URL: "http://127.0.0.1:7700", t: t}
		link := term.Expect(`Dashboard: http://127.0.0.1:7700/#token=[0-9a-f]{64}`)
		link = link[len(link)-64:]
		for path, want := range map[string]int{"/": 200, "/apps": 200, "/apps/none/logs": 404, "/apps/app/logs?tail=x": 400, "/v1/secrets": 403} {
			if got, answer := s.Try(link, "GET", path, ""); got != want {
				t.Errorf("the link's token got %d at %s, not %d: %s", got, path, want, answer)
			}
		}
		if got, _ := s.Try(link, "POST", "/apps/app/rollback", ""); got != http.StatusForbidden {
			t.Errorf("the link's token got %d for a change", got)
		}

		follow := func(token string) io.Reader {
			req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, s.URL+"/apps/app/logs?tail=1", nil)
			check(t, err)
			req.Header.Set("Authorization", "Bearer "+token)
			resp, err := http.DefaultClient.Do(req)
			check(t, err)
			t.Cleanup(func() { resp.Body.Close() })
			lines := bufio.NewReader(resp.Body)
			if line, err := lines.ReadString('\n'); !strings.Contains(line, `"stream":"stdout","text":"3\n"`) {
				t.Fatalf("the log began with %q, %v", line, err)
			}
			return lines
		}
		expectEndOf := func(stream io.Reader) {
			if rest, err := io.ReadAll(stream); err != nil || len(rest) > 0 {
				t.Errorf("the log ended with %q, %v", rest, err)
			}
		}
		lasting, revoked := follow(link), follow(scopedToken(t, h, "logs", "containers:read"))
		h.Yoq("token", "revoke", "logs")
		expectEndOf(revoked)
		term.Type("\x03")
		expectEndOf(lasting)
		expectEnd(t, term, 0)

		if got, _ := startServe(t, h).Try(link, "GET", "/", ""); got != http.StatusUnauthorized {
			t.Errorf("the next server answered the link's token with %d", got)
		}
		h.Yoq("down")
	})
}
