package console

import (
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/image"
	"yoq/internal/view"
)

// Progress shows a transfer on stderr: as bars on a terminal, and otherwise as
// a line for each layer that is done. It costs nothing until there is one.
type Progress struct {
	quiet bool

	mu     sync.Mutex
	screen *mpb.Progress
	bars   map[image.Digest]*mpb.Bar
}

// NewProgress returns a display, which shows only warnings if quiet.
func NewProgress(quiet bool) *Progress { return &Progress{quiet: quiet} }

// Options returns transfer options that report here.
func (p *Progress) Options(platform string) image.Options {
	return image.Options{Platform: platform, Progress: p.update, Warn: p.warn}
}

// pulling is [Progress.Options] for an image that the user has not just named. The first layer announces it.
func (p *Progress) pulling(name string) image.Options {
	options := p.Options("")
	if !p.quiet {
		announce := sync.OnceFunc(func() { p.println("Pulling " + name) })
		options.Progress = func(layer image.Progress) {
			announce()
			p.update(layer)
		}
	}
	return options
}

func (p *Progress) warn(message string) { p.println("yoq: warning: " + message) }

func (p *Progress) println(line string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var out io.Writer = os.Stderr
	if p.screen != nil {
		out = p.screen
	}
	_, _ = fmt.Fprintln(out, view.Printable(line))
}

func (p *Progress) update(layer image.Progress) {
	if p.quiet {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	name := layer.Layer.Hex[:12]
	outcome, finished := map[image.State]string{image.Complete: "done", image.Exists: "already there"}[layer.State]
	if p.screen == nil && !term.IsTerminal(unix.Stderr) {
		if finished {
			_, _ = fmt.Fprintf(os.Stderr, "%s: %s\n", name, outcome)
		}
		return
	}

	if p.screen == nil {
		p.screen, p.bars = mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(40)), map[image.Digest]*mpb.Bar{}
	}
	bar := p.bars[layer.Layer]
	if bar == nil {
		bar = p.screen.AddBar(0, mpb.PrependDecorators(decor.Name(name)),
			mpb.AppendDecorators(decor.CountersKibiByte("% .1f / % .1f")))
		p.bars[layer.Layer] = bar
	}
	if finished {
		layer.Done = layer.Total
	}
	bar.SetCurrent(layer.Done)
	bar.SetTotal(layer.Total, finished)
}

// Close draws the last frame.
func (p *Progress) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.screen == nil {
		return
	}
	for _, bar := range p.bars {
		bar.Abort(false) // nothing to one that is complete
	}
	p.screen.Wait()
	p.screen = nil
}
