package container

import (
	"fmt"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	"yoq/internal/textfile"
)

// DefaultPath is the search path of an image that sets none.
const DefaultPath = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// maxEnvFile is several times what the kernel lets a program be started with.
const maxEnvFile = 8 << 20

// ParseEnv parses "NAME=value", or a bare "NAME", which takes its value from
// our own environment and is left out if it has none there.
func ParseEnv(s string) ([]string, error) {
	name, _, hasValue := strings.Cut(s, "=")
	if name == "" || strings.ContainsRune(s, 0) {
		return nil, fmt.Errorf("bad variable %q; write NAME=value", s)
	}
	if hasValue {
		return []string{s}, nil
	}
	if value, ok := os.LookupEnv(name); ok {
		return []string{name + "=" + value}, nil
	}
	return nil, nil
}

// ReadEnvFile reads one variable from each line. As in Docker, a value is
// literal: quotes and spaces are part of it.
func ReadEnvFile(path string) ([]string, error) {
	text, err := textfile.Read(path, maxEnvFile)
	if err != nil {
		return nil, err
	}
	return parseEnvFile(path, text)
}

func parseEnvFile(path, text string) ([]string, error) {
	var env []string
	number := 0
	for line := range strings.SplitSeq(text, "\n") {
		number++
		line = strings.TrimLeftFunc(line, unicode.IsSpace)
		if line == "" || line[0] == '#' {
			continue
		}
		if !utf8.ValidString(line) {
			return nil, fmt.Errorf("%s:%d: not UTF-8; save the file as UTF-8 or UTF-16", path, number)
		}
		// The line is not quoted, as it may hold a secret.
		name, _, _ := strings.Cut(line, "=")
		variable, err := ParseEnv(line)
		if err != nil || strings.ContainsFunc(name, unicode.IsSpace) {
			return nil, fmt.Errorf("%s:%d: not a variable; write NAME=value, with no space in the name and no \"export\"", path, number)
		}
		env = append(env, variable...)
	}
	return env, nil
}

// MergeEnv joins lists of variables. A later value replaces an earlier in place.
func MergeEnv(lists ...[]string) []string {
	var merged []string
	position := map[string]int{}
	for _, list := range lists {
		for _, variable := range list {
			name, _, _ := strings.Cut(variable, "=")
			if i, seen := position[name]; seen {
				merged[i] = variable
			} else {
				position[name] = len(merged)
				merged = append(merged, variable)
			}
		}
	}
	return merged
}
