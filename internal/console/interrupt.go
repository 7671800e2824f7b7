package console

import (
	"context"
	"os"
	"os/signal"

	"golang.org/x/sys/unix"
)

// Interrupts returns a context that the first Ctrl-C, SIGTERM or hang-up ends,
// and a channel that the second closes. The third is not caught.
func Interrupts(ctx context.Context) (context.Context, <-chan struct{}) {
	ctx, cancel := context.WithCancel(ctx)
	signals, again := make(chan os.Signal, 2), make(chan struct{})
	signal.Notify(signals, endings()...)
	// A closed output must be an error, not our death in mid-stop.
	signal.Notify(make(chan os.Signal, 1), unix.SIGPIPE)
	go func() {
		<-signals
		cancel()
		<-signals
		signal.Stop(signals)
		close(again)
	}()
	return ctx, again
}

// UntilInterrupted is for work that must undo something before it ends. The first
// Ctrl-C, SIGTERM or hang-up ends the context, and the second is not caught.
func UntilInterrupted(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(ctx, endings()...)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

func endings() []os.Signal {
	if signal.Ignored(unix.SIGHUP) { // as nohup asks
		return []os.Signal{unix.SIGINT, unix.SIGTERM}
	}
	return []os.Signal{unix.SIGINT, unix.SIGTERM, unix.SIGHUP}
}
