package console

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/acarl005/stripansi"
	"github.com/mattn/go-runewidth"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/build"
	"yoq/internal/view"
)

const (
	liveLines   = 6   // of each running step, on a terminal
	failedLines = 200 // of a failed one, where they were not shown as they came
	redrawEvery = 100 * time.Millisecond
)

// BuildDisplay shows a build on stderr. Plain, it prints every event. On a
// terminal it prints a line for each finished step, above the running ones.
type BuildDisplay struct {
	plain, quiet bool

	mu      sync.Mutex
	running []*shownStep
	drawn   int // lines to erase
	ticker  *time.Timer
}

type shownStep struct {
	number        int
	title, reason string
	started       time.Time
	output        []string
}

// NewBuildDisplay returns a display of a kind: "plain", "tty", or else whichever suits.
func NewBuildDisplay(kind string, quiet bool) *BuildDisplay {
	d := &BuildDisplay{quiet: quiet, plain: !quiet && (kind == "plain" || kind != "tty" && !term.IsTerminal(unix.Stderr))}
	if !d.plain && !quiet {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.ticker = time.AfterFunc(redrawEvery, d.tick)
	}
	return d
}

func seconds(d time.Duration) string { return fmt.Sprintf("%.2fs", d.Seconds()) }

// Show takes one event.
func (d *BuildDisplay) Show(e build.Event) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if e.Kind == build.Output {
		// What follows a carriage return is what a terminal would show.
		e.Text = strings.ReplaceAll(e.Text[strings.LastIndexByte(e.Text, '\r')+1:], "\t", "    ")
	}
	e.Text = view.Printable(stripansi.Strip(e.Text))
	switch {
	case e.Kind == build.Warning:
		d.draw("yoq: warning: " + e.Text)
	case d.plain:
		d.draw(fmt.Sprintf("#%d %s", e.Step, plainText(e)))
	case e.Kind == build.Started:
		d.running = append(d.running, &shownStep{number: e.Step, title: e.Text, started: time.Now()})
	default:
		d.update(e)
	}
}

func plainText(e build.Event) string {
	switch e.Kind {
	case build.Missed:
		return "cache miss: " + e.Text
	case build.Output:
		return "| " + e.Text
	case build.Done:
		return "DONE " + seconds(e.Elapsed)
	case build.Cached:
		return "CACHED " + seconds(e.Elapsed)
	case build.Failed:
		return "FAILED " + seconds(e.Elapsed)
	}
	return e.Text
}

func (d *BuildDisplay) update(e build.Event) {
	i := slices.IndexFunc(d.running, func(s *shownStep) bool { return s.number == e.Step })
	s := d.running[i]
	switch e.Kind {
	case build.Missed:
		s.reason = " (" + e.Text + ")"
		return
	case build.Output:
		s.output = append(last(s.output, failedLines-1), e.Text)
		return
	}
	d.running = slices.Delete(d.running, i, i+1)
	lines := []string{s.line(map[build.EventKind]string{build.Done: "done", build.Cached: "cached", build.Failed: "FAILED"}[e.Kind], e.Elapsed)}
	if e.Kind == build.Failed {
		d.draw(append(lines, s.indented(failedLines)...)...)
	} else if !d.quiet {
		d.draw(lines...)
	}
}

func last(lines []string, n int) []string { return lines[max(len(lines)-n, 0):] }

func (s *shownStep) line(state string, elapsed time.Duration) string {
	return fmt.Sprintf("%-6s %7s  %s%s", state, seconds(elapsed), runewidth.Truncate(s.title, 72, "…"), s.reason)
}

func (s *shownStep) indented(n int) []string {
	return view.Map(last(s.output, n), func(line string) string { return "   | " + line })
}

// draw prints lines that stay, and beneath them the running steps.
func (d *BuildDisplay) draw(lines ...string) {
	var screen bytes.Buffer
	if d.drawn > 0 {
		fmt.Fprintf(&screen, "\x1b[%dA\x1b[J", d.drawn)
	}
	for _, line := range lines {
		fmt.Fprintln(&screen, line)
	}
	d.drawn = 0
	if d.ticker != nil {
		var live []string
		for _, s := range d.running {
			live = append(append(live, s.line("", time.Since(s.started))), s.indented(liveLines)...)
		}
		columns, rows, err := term.GetSize(unix.Stderr)
		if err != nil || rows < 2 || columns < 2 {
			columns, rows = 80, 24
		}
		// A line that wrapped or scrolled away could not be erased.
		for _, line := range last(live, rows-1) {
			fmt.Fprintln(&screen, runewidth.Truncate(line, columns-1, "…"))
			d.drawn++
		}
	}
	_, _ = screen.WriteTo(os.Stderr)
}

func (d *BuildDisplay) tick() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ticker != nil {
		d.draw()
		d.ticker.Reset(redrawEvery)
	}
}

// Close stops redrawing.
func (d *BuildDisplay) Close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.ticker = nil
	d.draw()
}
