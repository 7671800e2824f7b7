package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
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

// example returns a page's block, counted from 1, with each old text replaced by the new one that follows it.
// Replacements stand in for a terminal, or a name on the internet.
func example(h *testhost.Host, page string, number int, replacements ...string) (string, error) {
	scripts, err := examples(filepath.Join(h.Checkout, page))
	switch {
	case err != nil:
		return "", err
	case number < 1 || number > len(scripts):
		return "", fmt.Errorf("%s has %d shell blocks, and no number %d", page, len(scripts), number)
	case len(replacements)%2 != 0:
		return "", fmt.Errorf("the replacements %q are not in pairs", replacements)
	}
	script := scripts[number-1]
	for pair := range slices.Chunk(replacements, 2) {
		if !strings.Contains(script, pair[0]) {
			return "", fmt.Errorf("no %q in:\n%s", pair[0], script)
		}
		script = strings.ReplaceAll(script, pair[0], pair[1])
	}
	return script, nil
}

// asTyped does what a reader would with a server that a block starts: waits until it answers, and stops it in the end.
func asTyped(script string) string {
	const await = `trap "kill $!; wait $!" EXIT
		until curl -fs localhost:7700/health >&2; do kill -0 $!; sleep 0.05; done`
	return regexp.MustCompile(`(?m)^yoq serve.* &$`).ReplaceAllStringFunc(script, func(line string) string { return line + "\n" + await })
}

// runExample is the script command, and runs a block as the host's user.
func runExample(h *testhost.Host, ts *testscript.TestScript, args []string) {
	number, err := strconv.Atoi(args[1])
	ts.Check(err)
	script, err := example(h, args[0], number, args[2:]...)
	ts.Check(err)
	// The script's own yoq is a wrapper that only root can use.
	ts.Check(ts.Exec("as-user", "env", "PATH="+h.Getenv("PATH"), "bash", "-exc", asTyped(script)))
}

// TestEveryExampleIsRun knows of the others what runs their commands.
func TestEveryExampleIsRun(t *testing.T) {
	run := map[string]string{
		"README.md 1": "TestInstalled", "docs/install.md 1": "TestInstalled", "docs/install.md 2": "make test-systemd",
		"CONTRIBUTING.md 1": ".ci/run", "docs/testing.md 1": "make test", "docs/testing.md 2": "make test-vm",
		"docs/dashboard.md 1": "TestLongManualDashboard", "docs/cluster.md 1": "TestLongManualCluster",
		"docs/gpus.md 1": "TestLongManualGPUs", "docs/gpus.md 2": "TestLongManualGPUs",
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
