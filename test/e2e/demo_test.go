package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"yoq/test/testhost"
)

func TestDemo(t *testing.T) {
	testhost.Both(t, testhost.Config{Offline: true}, func(t *testing.T, h *testhost.Host) {
		h.Output(exec.Command("cp", filepath.Join(h.Checkout, "examples/hello/demo.sh"), filepath.Join(h.Checkout, ".cache/bin/hello"), h.Work))
		h.Output(exec.Command("chmod", "-R", "a+rX", h.Work))

		output := h.Output(h.Command("./demo.sh", h.Command("yoq").Path, "hello"))
		if !regexp.MustCompile(`Hello, 10\.42\.\S+! This is greeter-\d+ at 10\.42\.`).MatchString(output) {
			t.Errorf("no greeting in:\n%s", output)
		}
		if left, err := os.ReadDir(h.Getenv("TMPDIR")); err != nil || len(left) > 0 {
			t.Errorf("temporary files left: %v, %v", left, err)
		}
		if n := h.Registry.Requests(""); n > 0 {
			t.Errorf("%d requests to the registry", n)
		}
	})
}
