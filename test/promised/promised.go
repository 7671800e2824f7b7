// Package promised holds the product to listings of its interface.
package promised

import (
	"os"
	"slices"
	"strings"
	"testing"
)

// Check fails unless the file has exactly these lines. With YOQ_TEST_UPDATE set
// it first adds the new ones. It never removes one.
func Check(t *testing.T, path string, lines []string) {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	listed := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	if os.Getenv("YOQ_TEST_UPDATE") != "" {
		listed = slices.Compact(slices.Sorted(slices.Values(append(listed, lines...))))
		if err := os.WriteFile(path, []byte(strings.Join(listed, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	for _, line := range listed {
		if !slices.Contains(lines, line) {
			t.Errorf("%q is gone, and programs may depend on it", line)
		}
	}
	for _, line := range lines {
		if !slices.Contains(listed, line) {
			t.Errorf("%q is not in %s; run the test with YOQ_TEST_UPDATE=1 to add it", line, path)
		}
	}
}
