package manifest

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"yoq/manifest/internal/compose"
)

// DefaultFile is the manifest that is looked for first.
const DefaultFile = "manifest.toml"

var overrideFiles = []string{"compose.override.yaml", "compose.override.yml", "docker-compose.override.yaml", "docker-compose.override.yml"}

// locate returns src with Files that exist and are no directories. They keep
// the user's spelling, for messages.
func (src Source) locate() (Source, error) {
	named := src.Files
	if len(named) == 0 {
		dir := cmp.Or(src.ProjectDir, ".")
		var env map[string]string
		src.searchDir = dir
		if src.Compose || !isPresent(filepath.Join(dir, DefaultFile)) {
			env = compose.Environment(dir, src.EnvFiles)
		}
		list := env["COMPOSE_FILE"]
		if list == "" {
			var err error
			src.Files, err = src.search(dir, src.Compose)
			return src, err
		}
		separator := cmp.Or(env["COMPOSE_PATH_SEPARATOR"], ":")
		named = strings.Split(strings.Trim(list, separator), separator)
	}
	src.Files = nil
	for _, name := range named {
		found := []string{name}
		info, err := os.Stat(name)
		switch {
		case errors.Is(err, fs.ErrNotExist) && len(named) == 1 && filepath.Ext(name) == ".toml":
			err = fmt.Errorf("there is no file %q; check the path, or write one with `yoq init -f`", name)
		case errors.Is(err, fs.ErrNotExist):
			err = fmt.Errorf("there is no file %q; check the path in -f or COMPOSE_FILE", name)
		case err == nil && info.IsDir():
			found, err = src.search(name, false)
		}
		if err != nil {
			return src, err
		}
		src.Files = append(src.Files, found...)
	}
	return src, nil
}

func (src Source) search(start string, upwards bool) ([]string, error) {
	for dir := start; ; dir = filepath.Join(dir, "..") {
		if file := firstPresent(dir, DefaultFile); file != nil && !src.Compose {
			return file, nil
		}
		if file := firstPresent(dir, "compose.yaml", "compose.yml", "docker-compose.yaml", "docker-compose.yml"); file != nil {
			return append(file, firstPresent(dir, overrideFiles...)...), nil
		}
		if absolute, err := filepath.Abs(dir); !upwards || err != nil || absolute == "/" {
			break
		}
	}
	if absolute, err := filepath.Abs(start); err == nil {
		start = absolute
	}
	if src.Compose {
		return nil, fmt.Errorf("found no compose.yaml or docker-compose.yml from %s; name a file with -f", start)
	}
	return nil, fmt.Errorf("%s has no %s or compose.yaml; name a file with -f, or write one with `yoq init`", start, DefaultFile)
}

func firstPresent(dir string, names ...string) []string {
	for _, name := range names {
		if file := filepath.Join(dir, name); isPresent(file) {
			return []string{file}
		}
	}
	return nil
}

// isPresent counts what cannot be examined, so that reading it tells why.
func isPresent(file string) bool {
	_, err := os.Stat(file)
	return !errors.Is(err, fs.ErrNotExist)
}

// isStream reports a pipe or a terminal, which can be read only once and is in no project's directory.
func isStream(file string) bool {
	info, err := os.Stat(file)
	return err == nil && !info.Mode().IsRegular() || file == "/dev/stdin"
}
