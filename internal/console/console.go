// Package console joins this process's streams and signals to a program in a
// container, so that to a shell the two are one.
package console

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"sync/atomic"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/internal/engine"
	"yoq/runtime"
)

// Describe tells the engine about our streams. input says that ours will be
// passed on, and terminal that the program is to have one.
func Describe(input, terminal bool) (engine.Console, error) {
	c := engine.Console{Input: input}
	if terminal && input && !term.IsTerminal(unix.Stdin) {
		return c, errors.New("the input is not a terminal; drop -t to pipe into a container")
	}
	if terminal {
		c.Rows, c.Columns = size()
	}
	return c, nil
}

func size() (rows, columns uint16) {
	for _, fd := range []int{unix.Stdout, unix.Stdin, unix.Stderr} {
		if ws, err := unix.IoctlGetWinsize(fd, unix.TIOCGWINSZ); err == nil {
			return ws.Row, ws.Col
		}
	}
	return 0, 0
}

// Relay catches this process's signals. Until there is a program to pass them
// to, the first that would have ended us cancels the start instead.
type Relay struct {
	signals     chan os.Signal
	started     chan struct{}
	handedOver  chan struct{}
	interrupted atomic.Int32
}

// Catch starts catching signals. The context ends if one comes before [Relay.Run].
func Catch(ctx context.Context) (context.Context, *Relay) {
	r := &Relay{signals: make(chan os.Signal, 32), started: make(chan struct{}), handedOver: make(chan struct{})}
	ctx, cancel := context.WithCancel(ctx)
	// SIGPIPE is caught so that a closed output is an error, not our death.
	for _, sig := range []unix.Signal{
		unix.SIGHUP, unix.SIGINT, unix.SIGQUIT, unix.SIGTERM, unix.SIGUSR1, unix.SIGUSR2, unix.SIGALRM, unix.SIGWINCH, unix.SIGPIPE,
	} {
		if sig != unix.SIGHUP || !signal.Ignored(sig) { // as nohup asks
			signal.Notify(r.signals, sig)
		}
	}
	go func() {
		defer close(r.handedOver)
		for {
			select {
			case <-r.started:
				return
			case sig := <-r.signals:
				if sig == unix.SIGWINCH || sig == unix.SIGPIPE {
					continue
				}
				if !r.interrupted.CompareAndSwap(0, int32(sig.(unix.Signal))) {
					os.Exit(r.Interrupted()) // Asked twice. The next command cleans up.
				}
				cancel()
			}
		}
	}()
	return ctx, r
}

// Prepare starts the threads that [Catch] would wait for. SIGWINCH is ignored anyway.
func Prepare() { signal.Notify(make(chan os.Signal, 1), unix.SIGWINCH) }

// Interrupted returns the exit status for a start that a signal cancelled, or 0.
func (r *Relay) Interrupted() int {
	if sig := r.interrupted.Load(); sig != 0 {
		return 128 + int(sig)
	}
	return 0
}

// Options adjust [Relay.Run].
type Options struct {
	// Input passes our input on, if the program takes any.
	Input bool
	// Owner says that the program is ours, and so ends if nobody reads its output.
	Owner bool
	// Output, unless nil, takes both streams in the place of ours.
	Output io.Writer
}

// Run serves the program until it ends or the user detaches, and returns the
// status to exit with. It closes a.
func (r *Relay) Run(ctx context.Context, a *engine.Attachment, options Options) (int, error) {
	defer a.Close()
	close(r.started)
	<-r.handedOver
	if sig := r.interrupted.Load(); sig != 0 { // It came too late to cancel the start.
		_ = a.Signal(unix.Signal(sig))
	}
	go r.forward(a)

	restore := func() {}
	var detached atomic.Bool
	if options.Input && a.Input {
		var input io.Reader = os.Stdin
		if a.Terminal() != nil && term.IsTerminal(unix.Stdin) {
			saved, err := term.MakeRaw(unix.Stdin)
			if err != nil {
				return 0, fmt.Errorf("put the terminal in raw mode: %w", err)
			}
			restore = func() { _ = term.Restore(unix.Stdin, saved) }
			input = &detachReader{r: os.Stdin}
		}
		go func() {
			if _, err := io.Copy(a.Session, input); errors.Is(err, errDetach) {
				detached.Store(true)
				a.Close()
			}
			a.CloseInput()
		}()
	}

	// A pipe that closed would have ended a plain process, but a PID 1 ignores SIGPIPE.
	var broken atomic.Bool
	output := func(to io.Writer) io.Writer {
		to = cmp.Or(options.Output, to)
		if !options.Owner {
			return to
		}
		return untilBroken{to, func() {
			broken.Store(true)
			_ = a.Signal(unix.SIGKILL)
		}}
	}
	exit, err := a.Wait(context.WithoutCancel(ctx), output(os.Stdout), output(os.Stderr))
	restore()
	switch {
	case detached.Load():
		return 0, nil
	case errors.Is(err, unix.EPIPE), broken.Load() && exit.Code == 128+int(unix.SIGKILL):
		return 128 + int(unix.SIGPIPE), nil
	}
	return exit.Code, errors.Join(err, describeOOM(exit))
}

func describeOOM(exit runtime.Exit) error {
	if exit.OOMKilled {
		return errors.New("the container ran out of memory and the kernel killed a process; raise --memory")
	}
	return nil
}

// forward passes signals on. A PID 1 ignores those it has no handler for, so
// the third Ctrl-C kills it.
func (r *Relay) forward(a *engine.Attachment) {
	resize := func() {
		if rows, columns := size(); rows > 0 {
			_ = a.Resize(rows, columns)
		}
	}
	if a.Terminal() != nil {
		resize()
	}
	interrupts := 0
	for caught := range r.signals {
		sig := caught.(unix.Signal)
		switch {
		case sig == unix.SIGPIPE:
			continue
		case sig == unix.SIGWINCH && a.Terminal() != nil:
			resize() // The kernel sends the signal.
			continue
		case sig == unix.SIGINT:
			if interrupts++; interrupts >= 3 {
				sig = unix.SIGKILL
			}
		}
		_ = a.Signal(sig) // It may have ended.
	}
}

// untilBroken calls broken when nobody reads any more, and drops what follows.
type untilBroken struct {
	io.Writer
	broken func()
}

func (w untilBroken) Write(p []byte) (int, error) {
	n, err := w.Writer.Write(p)
	if errors.Is(err, unix.EPIPE) {
		w.broken()
		return len(p), nil
	}
	return n, err
}
