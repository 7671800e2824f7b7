package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"yoq/internal/engine"
	"yoq/runtime"
)

func newLogsCommand() *cobra.Command {
	options := engine.LogOptions{Tail: -1}
	var timestamps bool
	cmd := &cobra.Command{
		Use: "logs [flags] CONTAINER", Short: "Print a container's output",
		Args: takes(1, 1), ValidArgsFunction: completeFirst(containerNames(every)),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, args []string) error {
			stdout, stderr := logPrinter{to: os.Stdout, stamp: timestamps}, logPrinter{to: os.Stderr, stamp: timestamps}
			return e.Logs(ctx, args[0], options, func(r runtime.Record) error {
				if r.Stderr {
					return stderr.print(r)
				}
				return stdout.print(r)
			})
		}),
	}
	flags := cmd.Flags()
	flags.BoolVarP(&options.Follow, "follow", "f", false, "Keep printing until the container ends")
	flags.FuncP("tail", "n", "Start this `number` of lines from the end (default all)", one(&options.Tail, parseTail))
	flags.Func("since", "Start at a `time`: RFC 3339, Unix seconds, or a duration ago such as 10m", one(&options.Since, parseSince))
	flags.BoolVarP(&timestamps, "timestamps", "t", false, "Put the time before each line")
	return cmd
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
				text = r.Time.UTC().AppendFormat(text, "2006-01-02T15:04:05.000000000Z ")
			}
			text, p.midLine = append(text, line...), line[len(line)-1] != '\n'
		}
	}
	_, err := p.to.Write(text)
	return err
}
