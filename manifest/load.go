package manifest

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"yoq/internal/textfile"
)

// Load reads an app from a manifest or from Compose files. If they can be read
// but not used, the error is an [*Invalid].
func Load(src Source) (*App, error) {
	src, err := src.locate()
	if err != nil {
		return nil, err
	}
	switch i := slices.IndexFunc(src.Files, isManifest); {
	case i < 0:
		return loadCompose(src)
	case len(src.Files) > 1:
		return nil, fmt.Errorf("%s is a manifest, and only Compose files override each other; name one file", src.Files[i])
	}
	return loadManifest(src)
}

// isManifest goes by the extension, or else by the first line that says anything.
func isManifest(file string) bool {
	switch strings.ToLower(filepath.Ext(file)) {
	case ".toml":
		return true
	case ".yaml", ".yml", ".json":
		return false
	}
	if info, err := os.Stat(file); err != nil || !info.Mode().IsRegular() {
		return true // A pipe can be read only once.
	}
	text, _ := textfile.Read(file, maxManifest) // The loader meets the same error.
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			i := strings.IndexAny(line, "[=:{%")
			return !strings.HasPrefix(line, "---") && (i < 0 || line[i] == '[' || line[i] == '=')
		}
	}
	return true
}
