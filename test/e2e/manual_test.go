package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"yoq/test/testhost"
)

// examples returns the commands of each of a page's shell blocks.
func examples(path string) ([]string, error) {
	page, err := os.ReadFile(path)
	var scripts []string
	for _, block := range regexp.MustCompile("(?s)```(sh|console)\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		if block[1] == "console" {
			block[2] = regexp.MustCompile(`(?m)^(?:\$ (.*\n)|.*\n)`).ReplaceAllString(block[2], "$1")
		}
		scripts = append(scripts, block[2])
	}
	return scripts, err
}

// runExample runs one as the host's user. Replacements stand in for a terminal, or a name on the internet.
func runExample(h *testhost.Host, ts *testscript.TestScript, args []string) {
	scripts, err := examples(filepath.Join(h.Checkout, args[0]))
	ts.Check(err)
	number, err := strconv.Atoi(args[1])
	ts.Check(err)
	script := scripts[number-1]
	for rest := args[2:]; len(rest) > 0; rest = rest[2:] {
		if !strings.Contains(script, rest[0]) {
			ts.Fatalf("no %q in:\n%s", rest[0], script)
		}
		script = strings.ReplaceAll(script, rest[0], rest[1])
	}
	// The script's own yoq is a wrapper that only root can use.
	ts.Check(ts.Exec("as-user", "env", "PATH="+h.Getenv("PATH"), "bash", "-exc", script))
}

// TestEveryExampleIsRun knows of the others what runs their commands.
func TestEveryExampleIsRun(t *testing.T) {
	run := map[string]string{
		"README.md 1": "TestInstalled", "docs/install.md 1": "TestInstalled", "docs/install.md 2": "make test-systemd",
		"CONTRIBUTING.md 1": ".ci/run", "docs/testing.md 1": "make test", "docs/testing.md 2": "make test-vm",
		"docs/dashboard.md 1": "TestDashboard", "docs/cluster.md 1": "startCluster", "docs/gpus.md 1": "TestGPU", "docs/gpus.md 2": "TestGPU",
	}
	scripts, _ := filepath.Glob("testdata/docs_*.txtar")
	for _, script := range scripts {
		text, err := os.ReadFile(script)
		check(t, err)
		for _, match := range regexp.MustCompile(`\bexample (\S+\.md \d+)`).FindAllStringSubmatch(string(text), -1) {
			run[match[1]] = script
		}
	}
	pages, _ := filepath.Glob("../../docs/*.md")
	for _, page := range append(pages, "../../README.md", "../../CONTRIBUTING.md") {
		blocks, err := examples(page)
		check(t, err)
		for i, block := range blocks {
			if name := fmt.Sprint(strings.TrimPrefix(page, "../../"), " ", i+1); run[name] == "" {
				t.Errorf("no script has `example %s`, which is:\n%s", name, block)
			}
		}
	}
}
