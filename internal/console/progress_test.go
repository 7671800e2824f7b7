package console

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAWarningCannotSteerTheTerminal(t *testing.T) {
	screen, err := os.Create(filepath.Join(t.TempDir(), "stderr"))
	if err != nil {
		t.Fatal(err)
	}
	defer screen.Close()
	defer func(usual *os.File) { os.Stderr = usual }(os.Stderr)
	os.Stderr = screen

	const hostile = "before\x1b[2J\r\u009b0mafter"
	NewProgress(true).Options("").Warn(hostile)
	Board{}.Warn(hostile)
	shown, err := os.ReadFile(screen.Name())
	if err != nil || strings.ContainsAny(string(shown), "\x1b\r\u009b") || strings.Count(string(shown), "after\n") != 2 {
		t.Errorf("the terminal got %q, %v", shown, err)
	}
}
