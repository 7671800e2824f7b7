// Command yoq pulls and runs OCI images, with no daemon and no root.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"

	"yoq/internal/app"
	"yoq/internal/doctor"
	"yoq/internal/engine"
	"yoq/internal/keeper"
	"yoq/internal/loader"
	"yoq/internal/tracer"
	"yoq/internal/view"
)

// version is set by the linker.
var version = "dev"

func main() {
	ctx := context.Background()
	var err error
	switch args := os.Args; {
	case args[0] == keeper.ProcessName:
		err = keeper.Serve()
	case args[0] == loader.ProcessName:
		err = loader.ServeActivated()
	case args[0] == engine.ExitProcess && len(args) == 3:
		err = engine.AfterExit(ctx, args[1], args[2])
	case args[0] == engine.RestartProcess && len(args) == 3:
		err = engine.RestartWhenDue(ctx, args[1], args[2])
	case args[0] == engine.MonitorProcess && len(args) == 2:
		err = app.Monitor(ctx, args[1])
	case args[0] == tracer.ProcessName:
		err = tracer.Serve()
	case args[0] == doctor.ProbeProcess && len(args) == 2:
		err = doctor.Probe(args[1])
	default:
		delayFirstCollection()
		err = rootFor(args[1:]).ExecuteContext(ctx)
	}
	os.Exit(report(err))
}

// delayFirstCollection puts it off from 4 MB of heap to 8, which most commands do not reach.
func delayFirstCollection() {
	if os.Getenv("GOGC") == "" {
		runtime.AddCleanup(new(*byte), func(usual int) { debug.SetGCPercent(usual) }, debug.SetGCPercent(200))
	}
}

// exitError sets the exit status. Its cause, if it has one, is printed.
type exitError struct {
	status int
	cause  error
}

func (e exitError) Error() string { return fmt.Sprintf("exit status %d", e.status) }

func report(err error) (status int) {
	if err != nil {
		status = 1
	}
	if exit, ok := errors.AsType[exitError](err); ok {
		status, err = exit.status, exit.cause
	}
	if err != nil {
		printError(err)
	}
	return status
}

// printError keeps to one line, whatever a registry or an image put in the text.
func printError(err error) {
	_, _ = fmt.Fprintln(os.Stderr, "yoq:", view.Printable(strings.ReplaceAll(strings.TrimSpace(err.Error()), "\n", "; ")))
}
