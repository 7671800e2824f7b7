package engine

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"

	"yoq/runtime"
)

// LogOptions select from a log.
type LogOptions struct {
	Tail   int // the number of last lines; negative for all
	Since  time.Time
	Follow bool // until the container ends
	// Across follows through stops and restarts, until the context ends.
	Across bool
}

// Logs passes a container's output to visit, in order.
func (e *Engine) Logs(ctx context.Context, ref string, options LogOptions, visit func(runtime.Record) error) error {
	c, err := e.Container(context.WithoutCancel(ctx), ref)
	if err != nil {
		return err
	}
	log := e.logOf(c.ID, c.Config)
	var skip int
	if options.Tail >= 0 {
		lines, err := countLines(log)
		if err != nil {
			return err
		}
		skip = max(lines-options.Tail, 0)
	}
	selected := func(r runtime.Record) error {
		for ; skip > 0 && len(r.Data) > 0; skip-- {
			var ended bool
			if _, r.Data, ended = bytes.Cut(r.Data, []byte{'\n'}); !ended {
				break
			}
		}
		if len(r.Data) == 0 || r.Time.Before(options.Since) {
			return nil
		}
		return visit(r)
	}

	reader := log.Reader()
	defer reader.Close()
	read := func() error { return reader.Read(selected) }
	if options.Across {
		return followAcross(ctx, log, read)
	}
	if options.Follow && c.run != nil {
		if err := follow(ctx, c.run, log, read); err != nil {
			return err
		}
	}
	return read()
}

// countLines counts an unfinished last line too.
func countLines(log runtime.Log) (int, error) {
	reader := log.Reader()
	defer reader.Close()
	lines, unfinished := 0, false
	err := reader.Read(func(r runtime.Record) error {
		lines += bytes.Count(r.Data, []byte{'\n'})
		unfinished = !bytes.HasSuffix(r.Data, []byte{'\n'})
		return nil
	})
	if unfinished {
		lines++
	}
	return lines, err
}

func followAcross(ctx context.Context, log runtime.Log, read func() error) error {
	changes, err := watchPath(log.Dir, unix.IN_MODIFY|unix.IN_DELETE_SELF)
	if err == nil {
		defer changes.close()
	}
	for err == nil {
		over := ctx.Err() != nil // Noted first, so that the last read follows the end.
		err = read()
		if over {
			break
		}
		select {
		case <-ctx.Done():
		case <-changes.events:
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// follow calls read whenever the log has grown, until the run ends.
func follow(ctx context.Context, run *runtime.Container, log runtime.Log, read func() error) error {
	changes, err := watchPath(log.Dir, unix.IN_MODIFY)
	if err != nil {
		return err
	}
	defer changes.close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	ended := make(chan error, 1)
	go func() { ended <- run.Wait(ctx) }()
	for {
		if err := read(); err != nil {
			return err
		}
		select {
		case err := <-ended:
			return err
		case <-changes.events:
		}
	}
}
