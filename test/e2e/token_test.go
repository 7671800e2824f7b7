package e2e

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"yoq/test/testhost"
)

// The routes are those that the server itself publishes.
func TestEveryRouteRefusesBadTokens(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		s := startServe(t, h)
		audit, images := scopedToken(t, h, "audit", "audit:read"), scopedToken(t, h, "images", "images:read")
		refused := func(want int, token, method, path string) {
			h.Eventually(func() error { return expectStatus(s, want, token, method, path) }) // A stranger may be slowed first.
		}
		var path string
		var routes int
		for _, match := range regexp.MustCompile(`(?m)^  (/\S*):|^    (get|head|put|post|delete):`).FindAllStringSubmatch(s.Do("GET", "/openapi.yaml", ""), -1) {
			method := strings.ToUpper(match[2])
			switch {
			case method == "":
				path = regexp.MustCompile(`\{.*?\}`).ReplaceAllString(match[1], "name")
			case path == "/health" || path == "/version":
				check(t, expectStatus(s, http.StatusOK, "", method, path))
			default:
				refused(http.StatusUnauthorized, "", method, path)
				refused(http.StatusUnauthorized, strings.Repeat("0", 64), method, path)
				check(t, expectStatus(s, http.StatusForbidden, map[bool]string{false: audit, true: images}[path == "/v1/audit"], method, path))
				routes++
			}
		}
		if t.Log(routes, "routes"); routes < 50 {
			t.Errorf("only %d routes were found", routes)
		}

		// A flood slows strangers alone.
		h.Eventually(func() error {
			for range 100 {
				s.Try("", "GET", "/apps", "")
				s.Do("GET", "/version", "")
			}
			return expectStatus(s, http.StatusTooManyRequests, "", "GET", "/apps")
		})
		s.Do("GET", "/apps", "")
		if status, answer := s.Try(s.Token, "POST", "/v1/secrets", `{"name": "big", "value": "`+strings.Repeat("x", 1<<20+1)+`"}`); status != http.StatusRequestEntityTooLarge {
			t.Errorf("too large a secret gave %d %s", status, answer)
		}
	})
}

func expectStatus(s *server, want int, token, method, path string) error {
	if status, answer := s.Try(token, method, path, ""); status != want {
		return fmt.Errorf("%s %s gave %d %.100s, not %d", method, path, status, answer, want)
	}
	return nil
}
