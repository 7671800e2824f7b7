package dev

import (
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/watch"
)

// A burst is the events for one path that are weighed together.
type burst struct {
	watch.Event
	// It began after from, and was heard of between first and last.
	from, first, last time.Time

	file   unix.Statx_t
	exists bool
}

func (b *burst) stat() {
	b.exists = unix.Statx(unix.AT_FDCWD, b.Path, unix.AT_SYMLINK_NOFOLLOW, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &b.file) == nil
}

func (b *burst) hasData() bool {
	return b.exists && b.file.Mode&unix.S_IFMT == unix.S_IFREG && b.file.Size > 0 && b.Op&(watch.Created|watch.Written) != 0
}

// A subject is the changes that are suspected together: those to one file, or
// to the files of one type that come and go beneath a directory.
type subject struct {
	path string
	// data keeps `chown -R` at each start from casting doubt on the saves.
	data bool
}

type record struct {
	suspicion
	weighed time.Time
}

// A witness watches what the services do, to say whose a change is.
type witness struct {
	histories map[string]history
	records   map[subject]record
	groups    map[string]string // of the new paths that may be a service's
	told      map[string]bool   // the subjects' paths that a message has named
	flusher
}

func newWitness() *witness {
	return &witness{
		histories: map[string]history{}, records: map[subject]record{}, groups: map[string]string{}, told: map[string]bool{},
		flusher: flusher{flushes: map[string]*flush{}},
	}
}

// A testimony is what a service was up to just after some bursts.
type testimony struct {
	service string
	reading
	open map[inode]bool
}

func (t *testimony) holds(file *unix.Statx_t) bool {
	if t.open == nil {
		t.open = map[inode]bool{}
		for _, replica := range t.replicas {
			for _, pid := range replica.pids {
				openForWriting(pid, t.open)
			}
		}
	}
	return t.open[inode{unix.Mkdev(file.Dev_major, file.Dev_minor), file.Ino}]
}

type verdict struct {
	act bool
	// doubt is set unless the services are ruled out.
	doubt subject
	// own says that this change has proved the subject to be a service's.
	own bool
	// writer names that service, once for each file or group.
	writer string
}

// judge weighs a burst against the services that could have made it. The
// sighting lacks only its evidence.
func (w *witness) judge(b *burst, writers []*testimony, seen sighting) verdict {
	about := w.subjectOf(b)
	topic, writer := about.path, ""
	sign, from := w.signOf(b)
	for _, t := range writers {
		h := w.histories[t.service]
		e := h.weigh(sign, w.records[about].weighed, from, t.reading)
		if b.exists && h.weigh(ran, from, from, t.reading) > absent && t.holds(&b.file) {
			e = heldOpen
		}
		if e > seen.evidence {
			seen.evidence, writer = e, t.service
		}
	}
	// An open file is known by name from then on, and says nothing about its neighbours.
	file := subject{b.Path, true}
	if seen.evidence == heldOpen || w.records[file].own {
		about = file
	}
	was := w.records[about]
	now, act := was.step(seen)
	w.records[about] = record{now, time.Now()}

	if !b.exists || seen.evidence == ruledOut {
		delete(w.groups, b.Path)
	}
	w.clean(b, seen.evidence, act)
	v := verdict{act: act, own: now.own && !was.own}
	if seen.evidence > absent {
		v.doubt = about
	}
	if v.own && !w.told[topic] {
		v.writer = writer
		w.told[topic] = true
	}
	return v
}

// clean has a file's pages flushed, so that its next change tells more.
func (w *witness) clean(b *burst, e evidence, acted bool) {
	switch {
	case !b.hasData() && b.exists:
	case !b.exists || e == heldOpen:
		w.forget(b.Path)
	case acted:
		w.schedule(b.Path, 0)
	default:
		// Not a steady stream, which would then drown all else in the counter.
		w.schedule(b.Path, stillness)
	}
}

// signOf returns the most telling counter that a burst must have moved, and a time before it did.
func (w *witness) signOf(b *burst) (counter, time.Time) {
	from := b.from
	// A file is stamped before it is written to, and the event comes after.
	reachBack := func(stamp unix.StatxTimestamp) bool {
		t := time.Unix(stamp.Sec, int64(stamp.Nsec))
		recent := b.from.Sub(t) < memory/2
		if recent && t.Before(from) {
			from = t
		}
		return recent
	}
	if !b.exists || !reachBack(b.file.Ctime) || !b.hasData() {
		return ran, from
	}
	if b.Op&watch.Created == 0 {
		if w.cleanAt(b.Path, from) {
			return dirtied, from
		}
		return wrote, from
	}
	// It may have been written under another name, even long ago.
	if b.file.Mask&unix.STATX_BTIME == 0 || !reachBack(b.file.Btime) {
		return ran, from
	}
	if onDisk(b.Path, false) {
		return dirtied, from
	}
	return wrote, from
}

func (w *witness) subjectOf(b *burst) subject {
	group, ok := w.groups[b.Path]
	if !ok && b.Existed && b.exists {
		return subject{b.Path, b.hasData()}
	}
	if !ok {
		dir := filepath.Dir(b.Path)
		if parent, isNew := w.groups[dir]; isNew {
			dir = filepath.Dir(parent)
		}
		group = filepath.Join(dir, "*"+fileType(b.Path))
		w.groups[b.Path] = group
	}
	return subject{group, b.hasData()}
}

// fileType returns an extension, unless it looks like a serial number or mktemp's.
func fileType(path string) string {
	ext := filepath.Ext(path)
	if len(ext) > 6 || strings.Trim(ext, "abcdefghijklmnopqrstuvwxyz") != "." {
		return ""
	}
	return ext
}
