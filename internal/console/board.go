package console

import (
	"fmt"
	"os"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/build"
	"yoq/image"
	"yoq/internal/view"
)

// Board shows the work on an app, on stderr. It is safe for concurrent use.
type Board struct{ Quiet bool }

// Say prints a line about a container, a workload or an app.
func (b Board) Say(subject, message string) {
	if b.Quiet {
		return
	}
	for line := range strings.Lines(message) {
		_, _ = fmt.Fprintln(os.Stderr, view.Printable(subject+": "+strings.TrimSuffix(line, "\n")))
	}
}

// Warn prints a warning.
func (Board) Warn(message string) {
	_, _ = fmt.Fprintln(os.Stderr, "yoq: warning:", view.Printable(message))
}

// Pulling shows the transfers of images, until done is called.
func (b Board) Pulling() (optionsFor func(name string) image.Options, done func()) {
	p := NewProgress(b.Quiet)
	return p.pulling, p.Close
}

// Building shows several builds as one, each step under its workload's name.
func (b Board) Building() (func(workload string, e build.Event), func()) {
	type step struct {
		workload string
		number   int
	}
	var mu sync.Mutex
	display, numbers := NewBuildDisplay("", b.Quiet), map[step]int{}
	return func(workload string, e build.Event) {
		mu.Lock()
		defer mu.Unlock()
		if e.Kind == build.Started {
			numbers[step{workload, e.Step}] = len(numbers) + 1
		}
		if e.Kind == build.Started || e.Kind == build.Warning {
			e.Text = workload + ": " + e.Text
		}
		e.Step = numbers[step{workload, e.Step}]
		display.Show(e)
	}, display.Close
}

// Colourful reports whether stdout is to have colours: see no-color.org and force-color.org.
func Colourful() bool {
	return os.Getenv("NO_COLOR") == "" && (os.Getenv("FORCE_COLOR") != "" || term.IsTerminal(unix.Stdout) && os.Getenv("TERM") != "dumb")
}
