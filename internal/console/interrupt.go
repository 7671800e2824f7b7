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
	if signal.Notify(signals, unix.SIGINT, unix.SIGTERM); !signal.Ignored(unix.SIGHUP) { // as nohup asks
		signal.Notify(signals, unix.SIGHUP)
	}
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
