package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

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

func (e *Engine) recoverFiles(ctx context.Context) error {
	if _, err := os.Lstat(e.undeliveredMark()); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return e.changeFiles(ctx, func(state.Container) bool { return false }, func() error { return nil })
}

// changeFiles makes a change to the database, and brings the files of the
// containers that it affects in line. If it is killed, the next command does that.
func (e *Engine) changeFiles(ctx context.Context, affects func(state.Container) bool, change func() error) error {
	if e.placed != nil {
		return change()
	}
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
	files, versions, err := e.filesOf(ctx, c.Config)
	for _, f := range files {
		err = errors.Join(err, tmpfs.Put(f))
	}
	if err != nil || maps.Equal(versions, record.Versions) {
		return err
	}
	// The record comes last, so a kill can repeat a signal but never lose one.
	sent := map[unix.Signal]bool{}
	for _, f := range c.Config.Configs {
		signal, none := container.ParseSignal(f.Signal)
		if none == nil && !sent[signal] && versions[f.Target] != record.Versions[f.Target] {
			sent[signal] = true
			err = errors.Join(err, run.Signal(signal))
		}
	}
	if err != nil {
		return err
	}
	record.Versions = versions
	return atomicfile.Write(e.handoutRecordOf(c.ID), handoutVersion, record)
}
