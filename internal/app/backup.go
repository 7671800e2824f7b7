package app

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"time"

	"yoq/internal/atomicfile"
	"yoq/internal/backup"
	"yoq/internal/container"
	"yoq/internal/state"
	"yoq/manifest"
)

// backupKind is the kind of the [Status] of an app's scheduled backups.
const backupKind container.Kind = "backup"

const (
	// shortestBackupGap is what the files' names can tell apart.
	shortestBackupGap = time.Second
	backupRetry       = time.Minute
)

// backupNote is how an app's backups fare. It is in the runtime directory, so that it can tell of a full disk.
type backupNote struct {
	Release string    `json:"release"`
	Next    time.Time `json:"next"`
	Failure string    `json:"failure,omitempty"`
}

const backupNoteVersion = 1

func (m *Manager) backupNoteFile(app string) string { return m.engine.RuntimeFile("backup." + app) }

// backUp runs until ctx ends. Unlike a cron, a backup that is overdue is made at once.
func (m *Manager) backUp(ctx context.Context, app, release string) error {
	if release != "" {
		r, err := m.Release(ctx, app, release)
		if err != nil {
			return err
		} else if r.Snapshot.Backup != nil {
			return m.keepBackingUp(ctx, app, release, *r.Snapshot.Backup)
		}
	}
	_ = os.Remove(m.backupNoteFile(app)) // There seldom is one.
	<-ctx.Done()
	return nil
}

func (m *Manager) keepBackingUp(ctx context.Context, app, release string, b manifest.Backup) error {
	every := max(time.Duration(b.Every), shortestBackupGap)
	for {
		now := time.Now()
		note := backupNote{Release: release}
		series, err := backup.OpenSeries(m.engine, app, b.OutputDir)
		if err == nil {
			note.Next = series.Last(now).Add(every)
			if !note.Next.After(now) {
				note.Next, err = now.Add(every), series.Add(ctx, now, backup.Options{Plain: !b.Encrypt})
			}
		}
		if ctx.Err() != nil {
			return nil //nolint:nilerr // Being dismissed is no failure of the backup's.
		} else if err != nil {
			note.Next, note.Failure = time.Now().Add(min(every, backupRetry)), err.Error()
			m.observer.Warn("backup of app " + app + ": " + note.Failure)
		}
		if err := atomicfile.Write(m.backupNoteFile(app), backupNoteVersion, note); err != nil {
			m.observer.Warn("note the backup of app " + app + ": " + err.Error())
		}
		if err := sleepUntil(ctx, note.Next); err != nil {
			return err
		}
	}
}

// BackupStatuses describes the scheduled backups of the named apps, or else of
// all. Those that are doing well are left out unless all is set.
func (m *Manager) BackupStatuses(ctx context.Context, names []string, all bool) (statuses []Status, errs error) {
	apps, errs := m.db.Apps(ctx)
	for _, app := range slices.DeleteFunc(apps, func(a state.App) bool { return len(names) > 0 && !slices.Contains(names, a.Name) }) {
		note, err := atomicfile.Read[backupNote](m.backupNoteFile(app.Name), backupNoteVersion)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			errs = errors.Join(errs, err)
		}
		if err != nil || note.Release != m.scheduled(ctx, app) || note.Failure == "" && !all {
			continue
		}
		s := Status{App: app.Name, Name: "backup", Kind: backupKind, Status: "scheduled", NextRun: note.Next.Unix(), Cause: note.Failure}
		if s.Cause != "" {
			s.Status = "failed"
		}
		statuses = append(statuses, s)
	}
	return statuses, errs
}
