package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"yoq/test/testhost"
)

func TestInitAsksOnATerminal(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		file := filepath.Join(h.Getenv("HOME"), "new", "app.toml")
		term := inTerminal(h, "init", "-f", file)
		term.Expect("Service name")
		term.Type("my api\r")
		term.Expect("bad name")
		term.Type("api.v2\r\r8080:80\r")
		expectEnd(t, term, 0)
		snapshot := h.Yoq("validate", "--json", "-f", file)
		for _, want := range []string{`"name": "api.v2"`, `"image": "nginx:latest"`, `"host_port": 8080`} {
			if !strings.Contains(snapshot, want) {
				t.Errorf("the snapshot lacks %s:\n%s", want, snapshot)
			}
		}
	})
}
