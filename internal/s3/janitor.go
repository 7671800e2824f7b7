package s3

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"time"

	"yoq/internal/crash"
)

const (
	uploadLifetime = 7 * 24 * time.Hour // after its last part
	expireEvery    = time.Hour
	// sweepPause gathers the garbage of bulk work into few transactions.
	sweepPause = 100 * time.Millisecond
	sweepBatch = 1000
)

// The janitor frees the space of what has left the index, and of abandoned uploads.
type janitor struct {
	woken chan struct{}
	stop  func()
}

func (j *janitor) start(s *store, log *slog.Logger) {
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan struct{})
	j.woken, j.stop = make(chan struct{}, 1), func() { cancel(); <-ended }
	s.files.keepReserve()
	go func() {
		defer close(ended)
		ticker := time.NewTicker(expireEvery)
		defer ticker.Stop()
		var told string // A failed write wakes us too, so the same error can come at every pause.
		for expire := true; ctx.Err() == nil; expire = j.wait(ctx, ticker.C) {
			var err error
			if expire {
				err = s.expireUploads(time.Now().Add(-uploadLifetime))
			}
			if err = errors.Join(err, s.sweep(ctx)); err == nil {
				told = ""
			} else if err.Error() != told {
				told = err.Error()
				log.Warn("free the space of deleted S3 objects", "error", err)
			}
		}
	}()
}

// wait returns when there may be work, and reports whether it was the tick.
func (j *janitor) wait(ctx context.Context, tick <-chan time.Time) bool {
	select {
	case <-ctx.Done():
	case <-time.After(sweepPause):
	}
	select {
	case <-ctx.Done():
	case <-j.woken:
	case <-tick:
		return true
	}
	return false
}

func (j *janitor) wake() {
	select {
	case j.woken <- struct{}{}:
	default:
	}
}

// sweep forgets a file only after it is gone, so a kill leaves the rest to the next sweep.
func (s *store) sweep(ctx context.Context) error {
	type garbage struct{ file, content string }
	scan := func(row scanner) (g garbage, err error) {
		err = row.Scan(&g.file, &g.content)
		return g, err
	}
	for after := ""; ctx.Err() == nil; {
		batch, err := collect(rows(s.db, scan, "SELECT file, content FROM garbage WHERE file > ? ORDER BY file LIMIT ?", after, sweepBatch))
		if err != nil || len(batch) == 0 {
			return err
		}
		var unread []string
		for _, g := range batch {
			after = g.file
			if !s.readers.reading(g.content) {
				unread = append(unread, g.file)
			}
		}
		if err := s.destroy(unread); err != nil {
			return err
		}
	}
	return nil
}

func (s *store) destroy(files []string) error {
	if len(files) == 0 {
		return nil
	}
	if err := s.files.remove(files); err != nil {
		return err
	}
	crash.Point("s3.swept")
	defer s.files.keepReserve()
	return s.erase(func(tx *sql.Tx) error {
		for _, file := range files {
			if _, err := tx.Exec("DELETE FROM garbage WHERE file = ?", file); err != nil {
				return err
			}
		}
		return nil
	})
}
