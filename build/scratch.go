package build

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"

	"yoq/internal/inroot"
	"yoq/internal/lock"
)

// scratch is one build's temporary directory, which a lock shows to be in use.
type scratch struct {
	dir  string
	lock *os.File
	used atomic.Int64
}

func (c *Cache) newScratch() (*scratch, error) {
	for _, a := range []area{stepArea, listArea, traceArea, historyArea, downloadArea, mountArea, scratchArea} {
		if err := os.MkdirAll(c.path(a, ""), 0o700); err != nil {
			return nil, err
		}
	}
	name := rand.Text()
	held, err := c.locks().Take(lock.Number(string(scratchArea), name))
	return &scratch{dir: c.path(scratchArea, name), lock: held}, err
}

func (s *scratch) newDir() (string, error) {
	dir := filepath.Join(s.dir, strconv.FormatInt(s.used.Add(1), 10))
	return dir, os.MkdirAll(dir, 0o755)
}

func (s *scratch) remove() {
	_ = inroot.RemoveAll(s.dir) // or else by Tidy
	_ = s.lock.Close()
}
