package backup

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"yoq/internal/lock"
)

// A scratch is a private directory for work in progress. It is locked, so that
// one whose process was killed can be told from one in use.
type scratch struct {
	dir  string
	held *os.File
}

const scratchPrefix = ".yoq-backup-scratch-"

func newScratch(parent string) (*scratch, error) {
	sweep(parent)
	dir, err := os.MkdirTemp(parent, scratchPrefix)
	if err != nil {
		return nil, fmt.Errorf("write in %s: %w", parent, errors.Unwrap(err))
	}
	held, err := lock.Dir(dir)
	if err != nil {
		return nil, errors.Join(err, os.Remove(dir))
	}
	return &scratch{dir, held}, nil
}

func (s *scratch) path(name string) string { return filepath.Join(s.dir, name) }

// discard leaves what it cannot remove to a later sweep.
func (s *scratch) discard() {
	_ = os.RemoveAll(s.dir)
	_ = s.held.Close()
}

// sweep spares a young directory, which may be about to be locked.
func sweep(parent string) {
	entries, _ := os.ReadDir(parent) // Making the next one meets the same trouble.
	for _, entry := range entries {
		if !entry.IsDir() || !strings.HasPrefix(entry.Name(), scratchPrefix) {
			continue
		}
		dir := filepath.Join(parent, entry.Name())
		info, err := entry.Info()
		if err == nil && int(info.Sys().(*syscall.Stat_t).Uid) == os.Geteuid() && time.Since(info.ModTime()) > time.Minute && !lock.DirHeld(dir) {
			_ = os.RemoveAll(dir)
		}
	}
}
