package image

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync/atomic"

	"yoq/image/internal/bytelock"
	"yoq/internal/inroot"
)

// scratch is one writer's share of the scratch area: the names that start with
// its id. It is not a directory, since Collect must work on a full disk.
type scratch struct {
	store *Store
	id    string
	lock  *bytelock.File // Shows that the writer is alive.
	used  atomic.Int64
}

func (s *Store) newScratch() (*scratch, error) {
	lock, err := s.openLocks()
	if err != nil {
		return nil, err
	}
	id := fmt.Sprintf("%015x", rand.Uint64()>>4)
	if err := lock.Lock(context.Background(), scratchLock.key(id)); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return &scratch{store: s, id: id, lock: lock}, nil
}

func (t *scratch) newPath() string { return t.path(t.used.Add(1)) }

func (t *scratch) path(n int64) string {
	return t.store.path(scratchArea, fmt.Sprintf("%s.%d", t.id, n))
}

func (t *scratch) create() (*os.File, error) {
	return os.OpenFile(t.newPath(), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
}

func (t *scratch) writeFile(data []byte) (string, error) {
	path := t.newPath()
	return path, os.WriteFile(path, data, 0o600)
}

// Close removes whatever was not moved away. What it cannot is left to Tidy.
func (t *scratch) Close() error {
	var first error
	for n := range t.used.Load() {
		if err := inroot.RemoveAll(t.path(n + 1)); first == nil {
			first = err
		}
	}
	return errors.Join(first, t.lock.Close())
}

// Tidy removes what killed writers left half done, except downloads that can be
// resumed. With nothing to do, it costs one look at an empty directory.
func (s *Store) Tidy() error {
	names, err := s.list(scratchArea)
	if err != nil || len(names) == 0 {
		return err
	}
	locks, err := s.openLocks()
	if err != nil {
		return err
	}
	defer func() { _ = locks.Close() }()

	for _, name := range names {
		id, _, _ := strings.Cut(name, ".")
		abandoned, err := locks.TryLock(scratchLock.key(id))
		if err == nil && abandoned {
			err = inroot.RemoveAll(s.path(scratchArea, name))
		}
		if err != nil {
			return fmt.Errorf("tidy image store: %w", err)
		}
	}
	return nil
}
