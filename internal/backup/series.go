package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// A series keeps its latest backups, and the last of each of its latest days.
const (
	keptLatest = 10
	keptDays   = 7
)

// Series is the scheduled backups of one app. Its files are all the record there is of it.
type Series struct {
	from Source
	dir  string
	// mark ends each file's name, and no name that anyone else gives.
	mark string
}

// OpenSeries returns an app's series in dir.
func OpenSeries(from Source, app, dir string) (Series, error) {
	// The id is outside the database, so a machine that is restored from another leaves that one's files alone.
	link := filepath.Join(from.Dir(), "backup-id")
	id, err := os.Readlink(link)
	if errors.Is(err, fs.ErrNotExist) {
		if err = os.Symlink(fmt.Sprintf("%x", random(4)), link); err == nil || errors.Is(err, fs.ErrExist) {
			id, err = os.Readlink(link)
		}
	}
	return Series{from, dir, "-" + app + "-" + id}, err
}

type member struct {
	name string
	made time.Time
}

// members lists the files, newest first. It leaves alone those of a clock that was ahead.
func (s Series) members(now time.Time) ([]member, error) {
	entries, err := os.ReadDir(s.dir)
	var all []member
	for _, entry := range slices.Backward(entries) {
		stamp, _, _ := strings.Cut(strings.TrimPrefix(entry.Name(), namePrefix), "-")
		made, err := time.Parse(timeLayout, stamp)
		ours := entry.Name() == s.name(made, Options{}) || entry.Name() == s.name(made, Options{Plain: true})
		if err == nil && ours && entry.Type().IsRegular() && !made.After(now) {
			all = append(all, member{entry.Name(), made})
		}
	}
	return all, err
}

func (s Series) name(made time.Time, o Options) string {
	return namePrefix + made.UTC().Format(timeLayout) + s.mark + o.extension()
}

// Last returns when the latest backup was made, or the zero time if there is none to be seen.
func (s Series) Last(now time.Time) time.Time {
	all, _ := s.members(now) // Add meets the same trouble, and reports it.
	if len(all) == 0 {
		return time.Time{}
	}
	return all[0].made
}

// Add makes a backup, and only then deletes those that are no longer to be kept.
func (s Series) Add(ctx context.Context, now time.Time, o Options) error {
	if err := os.MkdirAll(s.dir, 0o700); err != nil {
		return err
	}
	write := func(w io.Writer) error { return Write(ctx, w, s.from, o) }
	if err := create(filepath.Join(s.dir, s.name(now, o)), s.from.Dir(), false, write); err != nil {
		return err
	}
	all, errs := s.members(now)
	days := 0
	for i, m := range all {
		endsDay := i == 0 || m.made.Truncate(24*time.Hour) != all[i-1].made.Truncate(24*time.Hour)
		if endsDay {
			days++
		}
		if i >= keptLatest && (!endsDay || days > keptDays) {
			errs = errors.Join(errs, os.Remove(filepath.Join(s.dir, m.name)))
		}
	}
	return errs
}
