package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/engine"
	"yoq/internal/remote"
	"yoq/runtime"
)

type logFlags struct {
	engine.LogOptions
	timestamps bool
}

func (f *logFlags) register(flags *pflag.FlagSet) {
	f.Tail = -1
	flags.BoolVarP(&f.Follow, "follow", "f", false, "Keep printing until the container or the service ends")
	flags.FuncP("tail", "n", "Start this `number` of lines from the end (default all)", one(&f.Tail, parseTail))
	flags.Func("since", "Start at a `time`: RFC 3339, Unix seconds, or a duration ago such as 10m", one(&f.Since, parseSince))
	flags.BoolVarP(&f.timestamps, "timestamps", "t", false, "Put the time before each line")
}

func newLogsCommand() *cobra.Command {
	var f logFlags
	cmd := &cobra.Command{
		Use: "logs [flags] CONTAINER|SERVICE", Short: "Print the output of a container, or of a service's replicas",
		Args: takes(1, 1), ValidArgsFunction: completeFirst(andWorkloads(containerNames(every))),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			stdout, stderr := logPrinter{to: os.Stdout, stamp: f.timestamps}, logPrinter{to: os.Stderr, stamp: f.timestamps}
			asWritten := func(r runtime.Record) error {
				if r.Stderr {
					return stderr.print(r)
				}
				return stdout.print(r)
			}
			m := app.New(e, console.Board{})
			name, service, err := m.FindUnlessContainer(ctx, args[0])
			if err != nil {
				return err
			} else if service == "" {
				return e.Logs(ctx, args[0], f.LogOptions, asWritten)
			}
			if members, _ := e.Members(ctx, name, service); len(members) > 1 {
				return f.printMerged(ctx, m, name, []string{service}, console.Merger{Colour: console.Colourful()})
			}
			return f.read(ctx, m, name, []string{service}, func(_ engine.Container, r runtime.Record) error { return asWritten(r) })
		}),
	}
	f.register(cmd.Flags())
	return withServer(cmd, f.remote)
}

func (f *logFlags) printMerged(ctx context.Context, m *app.Manager, name string, services []string, merger console.Merger) error {
	merger.To, merger.Timestamps = os.Stdout, f.timestamps
	return errors.Join(f.read(ctx, m, name, services, merger.Print), merger.Flush())
}

func (f *logFlags) read(ctx context.Context, m *app.Manager, name string, services []string, visit app.LogVisitor) error {
	if !f.Follow {
		return m.Logs(ctx, name, services, f.LogOptions, visit)
	}
	ctx, end := context.WithCancelCause(ctx)
	defer end(nil)
	go func() {
		_, err := m.AwaitEnd(ctx, name, services)
		end(err)
	}()
	return m.Follow(ctx, name, services, f.LogOptions, visit)
}

func parseTail(s string) (int, error) {
	if s == "all" {
		return -1, nil
	}
	n, err := strconv.Atoi(s)
	if err != nil || n < -1 {
		return 0, fmt.Errorf("%q is not a count; give a number of lines, or all", s)
	}
	return n, nil
}

func parseSince(s string) (time.Time, error) {
	if seconds, err := strconv.ParseInt(s, 10, 64); err == nil {
		return time.Unix(seconds, 0), nil
	}
	if ago, err := time.ParseDuration(s); err == nil {
		return time.Now().Add(-ago), nil
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, s, time.Local); err == nil {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("%q is not a time; write one like 2026-01-02T15:04:05Z, or 10m", s)
}

// logPrinter writes one stream, whose lines may span records.
type logPrinter struct {
	to      *os.File
	stamp   bool
	midLine bool
}

func (p *logPrinter) print(r runtime.Record) error {
	text := r.Data
	if p.stamp {
		text = nil
		for line := range bytes.Lines(r.Data) {
			if !p.midLine {
				text = r.Time.UTC().AppendFormat(text, console.Timestamp)
			}
			text, p.midLine = append(text, line...), line[len(line)-1] != '\n'
		}
	}
	_, err := p.to.Write(text)
	return err
}

func (f *logFlags) remote(ctx context.Context, c *wire.Client, args []string) error {
	name, service, err := remoteService("", args[0])
	if err != nil {
		return err
	}
	merger := console.Merger{To: os.Stdout, Colour: console.Colourful(), Timestamps: f.timestamps}
	return errors.Join(remote.Logs(ctx, c, name, service, f.LogOptions, merger.Print), merger.Flush())
}
