package build

import (
	"archive/tar"
	"cmp"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"yoq/build/internal/inputs"
	"yoq/build/internal/observed"
)

// Trace is what a [Command] looked at in its lower layers.
type Trace struct {
	// Paths are sorted and absolute, with no symlink before the last element.
	// They need not exist. One that ends in a slash stands for a directory's listing.
	Paths []string
	// Gap says why not all of them are known, if that is so.
	Gap error
}

// maxTraces is how many are kept of one command. A miss tries them all.
const maxTraces = 32

// A traceName is the key of a RUN's settings, a dot, and the key of those with
// what it observed. The step's result is stored under the latter as well.
type traceName string

func (n traceName) key() string {
	_, key, _ := strings.Cut(string(n), ".")
	return key
}

func (n traceName) valid() bool {
	settings, key, _ := strings.Cut(string(n), ".")
	return isKey(settings) && isKey(key)
}

// traces finds a RUN's result by what earlier runs looked at. A trace only says
// which paths to ask about: the key is made of what the tree has there now.
type traces struct {
	*builder
	settings inputs.List
	tree     *observed.Tree
	dir      string // where a reason's paths start from
}

// observe returns the trace that a run would leave if it looked at paths.
func (t *traces) observe(paths []string) (traceName, inputs.List, error) {
	seen, err := t.tree.Describe(paths)
	key := inputs.Join(t.settings, inputs.List{inputs.NewSetting("traced")}, seen).Key()
	return traceName(t.settings.Key() + "." + key), seen, err
}

// stored lists this command's traces, the last used first.
func (t *traces) stored() []string {
	all, _ := t.cache.names(traceArea) // That is a miss.
	prefix, used := t.settings.Key()+".", map[string]time.Time{}
	all = slices.DeleteFunc(all, func(name string) bool { return !strings.HasPrefix(name, prefix) })
	for _, name := range all {
		if info, err := os.Stat(t.cache.path(traceArea, name)); err == nil {
			used[name] = info.ModTime()
		}
	}
	slices.SortFunc(all, func(a, b string) int { return cmp.Or(used[b].Compare(used[a]), cmp.Compare(a, b)) })
	return all
}

// find returns a result whose observations all hold. Failing that, it says how the nearest differ, if there are any.
func (t *traces) find() (_ result, ok bool, reason string) {
	fewest := 0
	for _, stored := range t.stored() {
		then, err := t.cache.list(traceArea, stored)
		if err != nil {
			continue
		}
		name, now, err := t.observe(observed.Paths(then))
		if err != nil {
			continue
		}
		if r, ok := t.recall(name.key()); ok {
			r.key = name.key()
			return r, true, ""
		}
		if text, count := now.Explain(then, t.dir); reason == "" || count < fewest {
			reason, fewest = cmp.Or(text, pruned), count
		}
	}
	return result{}, false, reason
}

// store files a result under its trace.
func (t *traces) store(r result, seen inputs.List) error {
	if err := t.cache.putRecord(r.Trace.key(), r); err != nil {
		return err
	}
	t.cache.putList(traceArea, string(r.Trace), seen)
	stored := t.stored()
	for _, old := range stored[min(maxTraces, len(stored)):] {
		_ = os.Remove(t.cache.path(traceArea, old)) // or else by Prune
	}
	return nil
}

// packTraces writes those that are still there as a tar archive.
func (c *Cache) packTraces(w io.Writer, names []traceName) error {
	archive := tar.NewWriter(w)
	for _, name := range names {
		data, err := os.ReadFile(c.path(traceArea, string(name)))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err == nil {
			err = archive.WriteHeader(&tar.Header{Name: string(name), Mode: 0o600, Size: int64(len(data))})
		}
		if err == nil {
			_, err = archive.Write(data)
		}
		if err != nil {
			return err
		}
	}
	return archive.Close()
}

func (c *Cache) unpackTraces(r io.Reader) error {
	const maxSize = 1 << 30 // far more than a tracer reports
	for archive := tar.NewReader(r); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		} else if !traceName(header.Name).valid() || header.Size > maxSize {
			return errNoCache
		}
		data, err := io.ReadAll(archive)
		if err == nil {
			err = c.put(traceArea, header.Name, data)
		}
		if err != nil {
			return err
		}
	}
}
