package watch

import (
	"os"
	"path/filepath"
	"strings"
)

// maxLinks is how many symlinks the kernel follows in one path.
const maxLinks = 40

// Resolve returns where an absolute path leads, whether or not anything is
// there, and the symlinks on the way. Watch those too, and resolve again when
// one changes.
func Resolve(path string) (resolved string, links []string) {
	resolved = "/"
	for rest := path; rest != ""; {
		var name string
		name, rest, _ = strings.Cut(rest, "/")
		next := filepath.Join(resolved, name)
		target, err := os.Readlink(next)
		if err != nil || len(links) == maxLinks {
			resolved = next
			continue
		}
		links = append(links, next)
		rest = target + "/" + rest
		if filepath.IsAbs(target) {
			resolved = "/"
		}
	}
	return resolved, links
}
