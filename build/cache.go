package build

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"yoq/build/internal/inputs"
	"yoq/image"
	"yoq/internal/inroot"
	"yoq/internal/lock"
)

// Cache is a directory that remembers steps. Their layers are in the image
// store, where [Cache.Roots] must be among the roots.
//
// Nothing in it is synced: what a power cut damages is a miss. The format's
// version is in the directory's name, so another version starts afresh.
type Cache struct{ dir string }

type area string

const (
	stepArea     area = "steps"     // a key's result
	listArea     area = "lists"     // the files of a layer, by diff ID
	traceArea    area = "traces"    // what a RUN observed, by traceName
	historyArea  area = "history"   // an instruction's last inputs, to explain a miss
	downloadArea area = "downloads" // by checksum
	mountArea    area = "mounts"    // RUN --mount=type=cache
	scratchArea  area = "tmp"
)

// OpenCache returns the cache in a state directory. It touches no file.
func OpenCache(stateDir string) *Cache { return &Cache{filepath.Join(stateDir, "build", "1")} }

func (c *Cache) path(a area, name string) string { return filepath.Join(c.dir, string(a), name) }
func (c *Cache) locks() lock.Table               { return lock.Table(filepath.Join(c.dir, "locks")) }

func hashName(text string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(text))) }

func isKey(name string) bool {
	return len(name) == 2*sha256.Size && strings.Trim(name, "0123456789abcdef") == ""
}

func (c *Cache) names(a area) ([]string, error) {
	dir, err := os.Open(c.path(a, ""))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Readdirnames(0)
}

func (c *Cache) put(a area, name string, data []byte) error {
	draft := c.path(a, "."+rand.Text())
	err := os.WriteFile(draft, data, 0o600)
	if err == nil {
		err = os.Rename(draft, c.path(a, name))
	}
	if err != nil {
		_ = os.Remove(draft)
	}
	return err
}

// touch notes a use, for [Cache.Prune].
func (c *Cache) touch(a area, name string) { _ = os.Chtimes(c.path(a, name), time.Time{}, time.Now()) }

// putList stores what can be done without, unless it is there already.
func (c *Cache) putList(a area, name string, list inputs.List) {
	if f, err := os.Open(c.path(a, name)); err == nil {
		defer f.Close()
		key := make([]byte, 2*sha256.Size)
		if _, err := io.ReadFull(f, key); err == nil && string(key) == list.Key() {
			c.touch(a, name)
			return
		}
	}
	_ = c.put(a, name, list.Encode())
}

func (c *Cache) list(a area, name string) (inputs.List, error) {
	data, err := os.ReadFile(c.path(a, name))
	if err != nil {
		return nil, err
	}
	return inputs.Decode(data)
}

func (c *Cache) record(key string) (r result, ok bool) {
	data, err := os.ReadFile(c.path(stepArea, key))
	return r, err == nil && json.Unmarshal(data, &r) == nil && !r.Created.IsZero()
}

func (c *Cache) putRecord(key string, r result) error {
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return c.put(stepArea, key, data)
}

// Roots lists the images that hold the steps' layers.
func (c *Cache) Roots() ([]image.Digest, error) {
	keys, err := c.names(stepArea)
	var roots []image.Digest
	for _, key := range keys {
		if r, ok := c.record(key); ok && r.Layer != nil {
			roots = append(roots, r.Layer.Image)
		}
	}
	return roots, err
}

// Prune forgets what has not been used since a time, but no mount that is in use.
func (c *Cache) Prune(since time.Time) error {
	var errs error
	for _, a := range []area{stepArea, listArea, traceArea, historyArea, downloadArea, mountArea} {
		errs = errors.Join(errs, c.removeUnused(a, func(name string) bool {
			// By the change time, since a download's modification time is its server's.
			var st unix.Stat_t
			return unix.Lstat(c.path(a, name), &st) == nil && time.Unix(st.Ctim.Unix()).Before(since)
		}))
	}
	return errs
}

// Tidy removes the scratch space of builds that were killed.
func (c *Cache) Tidy() error { return c.removeUnused(scratchArea, func(string) bool { return true }) }

func (c *Cache) removeUnused(a area, due func(name string) bool) error {
	names, errs := c.names(a)
	for _, name := range names {
		if !due(name) {
			continue
		}
		if held, err := c.locks().Try(lock.Number(string(a), name)); err == nil {
			errs = errors.Join(errs, inroot.RemoveAll(c.path(a, name)), held.Close())
		}
	}
	return errs
}

// Dir is where the cache's own files are.
func (c *Cache) Dir() string { return c.dir }
