package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"yoq/internal/atomicfile"
	"yoq/internal/container"
	"yoq/internal/crash"
	"yoq/internal/handout"
	"yoq/internal/lock"
	"yoq/internal/state"
	"yoq/runtime"
)

func (e *Engine) filesLock() int64 { return lock.Number("files", e.home) }

// undeliveredMark exists while a running container may have older files than the database.
func (e *Engine) undeliveredMark() string {
	return filepath.Join(string(e.run), fmt.Sprint("undelivered.", e.filesLock()))
}

// ReplaceFiles gives some of a container's files, named by their targets, a new
// content, owner and mode. If it runs, each is swapped in atomically.
func (e *Engine) ReplaceFiles(ctx context.Context, ref string, files []container.File) error {
	return e.lockedRef(ctx, ref, func(c *state.Container) error {
		for _, f := range files {
			i := slices.IndexFunc(c.Config.Files, func(old container.File) bool { return old.Target == f.Target })
			if i < 0 {
				return fmt.Errorf("container %s was given no file at %s; create it again to add one", c.Name, f.Target)
			}
			c.Config.Files[i] = f
		}
		if err := c.Config.Validate(); err != nil || len(files) == 0 {
			return err
		}
		if _, err := e.filesOf(ctx, c.Config); err != nil {
			return err
		}
		return e.changeFiles(ctx, func(other state.Container) bool { return other.ID == c.ID },
			func() error { return e.db.SetFiles(ctx, c.ID, c.Config.Files) })
	})
}

func (e *Engine) recoverFiles(ctx context.Context) error {
	if _, err := os.Lstat(e.undeliveredMark()); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return e.changeFiles(ctx, func(state.Container) bool { return false }, func() error { return nil })
}

// changeFiles makes a change to the database, and brings the files of the
// containers that it affects in line. If it is killed, the next command does that.
func (e *Engine) changeFiles(ctx context.Context, affects func(state.Container) bool, change func() error) error {
	held, err := e.run.Locks().Take(e.filesLock())
	if err != nil {
		return err
	}
	defer held.Close()
	_, err = os.Lstat(e.undeliveredMark())
	overdue := err == nil
	if err := os.WriteFile(e.undeliveredMark(), nil, 0o600); err != nil {
		return err
	}
	if err := change(); err != nil {
		if !overdue {
			_ = os.Remove(e.undeliveredMark()) // At worst the next command does.
		}
		return err
	}
	crash.Point("files.stored")

	containers, errs := e.db.Containers(ctx)
	for _, c := range containers {
		if !c.Unfinished() || !overdue && !affects(c) {
			continue
		}
		// What is not there belongs to a container that has no files, is ending, or has yet to read them.
		if err := e.swapFiles(ctx, c); err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, runtime.ErrNotRunning) {
			errs = errors.Join(errs, fmt.Errorf("update the files of container %s: %w", c.Name, err))
		}
	}
	if errs != nil {
		return errs
	}
	return os.Remove(e.undeliveredMark())
}

func (e *Engine) swapFiles(ctx context.Context, c state.Container) error {
	record, err := atomicfile.Read[handoutRecord](e.handoutRecordOf(c.ID), handoutVersion)
	if err != nil {
		return err
	}
	run, err := runtime.Load(e.run.Container(c.ID))
	if err != nil {
		return err
	}
	ns, err := run.Open("ns/mnt")
	if err != nil {
		return err
	}
	defer ns.Close()
	tmpfs, err := handout.Open(ns, record.Dir, record.Device)
	if err != nil {
		return err
	}
	defer tmpfs.Close()
	files, err := e.filesOf(ctx, c.Config)
	for _, f := range files {
		err = errors.Join(err, tmpfs.Put(f))
	}
	return err
}
