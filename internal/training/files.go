package training

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"yoq/internal/inroot"
)

// Survey asks about a job's directories, as its containers see them. Either may be empty.
type Survey struct {
	Dataset     string `json:"dataset,omitempty"`
	Checkpoints string `json:"checkpoints,omitempty"`
	// Keep is how many checkpoints are left.
	Keep int `json:"keep,omitempty"`
}

// Findings are paths in a container.
type Findings struct {
	// Files are the dataset's, in order.
	Files []string `json:"files,omitempty"`
	// Checkpoint is the one with the highest number.
	Checkpoint string `json:"checkpoint,omitempty"`
}

// maxEntries bounds a directory that is listed.
const maxEntries = 100_000

func list(root *os.File, path string) (*os.File, []fs.DirEntry, error) {
	dir, err := inroot.Open(root, path, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, nil, err
	}
	entries, err := dir.ReadDir(maxEntries + 1)
	if errors.Is(err, io.EOF) {
		err = nil
	} else if len(entries) > maxEntries {
		err = fmt.Errorf("%s has more than %d entries; group them in directories", path, maxEntries)
	}
	if err != nil {
		return nil, nil, errors.Join(err, dir.Close())
	}
	return dir, entries, nil
}

// In removes the old checkpoints under a container's root, and says what is there.
func (s Survey) In(root *os.File) (found Findings, err error) {
	if s.Checkpoints != "" {
		if found.Checkpoint, err = s.prune(root); err != nil {
			return found, fmt.Errorf("checkpoints: %w", err)
		}
	}
	if s.Dataset == "" {
		return found, nil
	}
	dir, entries, err := list(root, s.Dataset)
	if err != nil {
		return found, fmt.Errorf(`share out the dataset: %w; it must be a directory, or have sharding = "none"`, err)
	}
	for _, e := range entries {
		if name := e.Name(); strings.Contains(name, "\n") {
			err = fmt.Errorf("%q cannot be a line of a list; rename it", name)
		} else if !strings.HasPrefix(name, ".") {
			found.Files = append(found.Files, path.Join(s.Dataset, name))
		}
	}
	slices.Sort(found.Files)
	return found, errors.Join(err, dir.Close())
}

// prune returns the latest.
func (s Survey) prune(root *os.File) (string, error) {
	dir, entries, err := list(root, s.Checkpoints)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	} else if err != nil {
		return "", err
	}
	defer dir.Close()
	type checkpoint struct{ name, number string }
	var all []checkpoint
	pattern := regexp.MustCompile(`^(?:step|checkpoint|ckpt)[_-]?0*(\d+)$`)
	for _, e := range entries {
		if match := pattern.FindStringSubmatch(e.Name()); match != nil && e.IsDir() {
			all = append(all, checkpoint{e.Name(), match[1]})
		}
	}
	if len(all) == 0 {
		return "", nil
	}
	slices.SortFunc(all, func(a, b checkpoint) int {
		return -cmp.Or(len(a.number)-len(b.number), cmp.Compare(a.number, b.number), cmp.Compare(a.name, b.name))
	})
	for _, old := range all[min(max(s.Keep, 1), len(all)):] {
		err = errors.Join(err, inroot.RemoveAllAt(dir, old.name))
	}
	return path.Join(s.Checkpoints, all[0].name), err
}

// Shard returns a rank's files, one to a line.
func (f Findings) Shard(rank, ranks int) string {
	var text strings.Builder
	for i := rank; i < len(f.Files); i += ranks {
		text.WriteString(f.Files[i] + "\n")
	}
	return text.String()
}
