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
	selected := func(r runtime.Record) error {
		if len(r.Data) == 0 || r.Time.Before(options.Since) {
			return nil
		}
		return visit(r)
	}

	reader := log.Reader()
	defer reader.Close()
	if options.Tail >= 0 {
		if err := readTail(reader, options.Tail, selected); err != nil {
			return err
		}
		if !options.Follow && !options.Across {
			return nil // What has come since would be more than was asked for.
		}
	}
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

// readTail passes visit the last lines, of which an unfinished one is the last.
// It holds them in memory, since after a rotation a second reading would begin elsewhere.
func readTail(reader *runtime.LogReader, lines int, visit func(runtime.Record) error) error {
	newline := []byte{'\n'}
	var kept []runtime.Record
	var finished int // lines in kept
	err := reader.Read(func(r runtime.Record) error {
		r.Data = bytes.Clone(r.Data)
		kept = append(kept, r)
		finished += bytes.Count(r.Data, newline)
		room := lines
		if !bytes.HasSuffix(r.Data, newline) {
			room--
		}
		for finished > room && len(kept) > 0 {
			_, rest, ended := bytes.Cut(kept[0].Data, newline)
			if ended {
				finished--
			}
			kept[0].Data = rest
			if len(rest) == 0 {
				kept = kept[1:]
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	for _, r := range kept {
		if err := visit(r); err != nil {
			return err
		}
	}
	return nil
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
