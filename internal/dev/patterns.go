package dev

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/patternmatcher"
	"github.com/moby/patternmatcher/ignorefile"

	"yoq/internal/inroot"
	"yoq/internal/textfile"
)

// ignoredByDefault goes before a service's own patterns, which can undo it with "!".
var ignoredByDefault = []string{
	"**/.git", "**/.hg", "**/.svn", "**/.jj", "**/.idea", "**/.vscode",
	"**/node_modules", "**/__pycache__", "**/.venv", "**/.tox", "**/.mypy_cache", "**/.pytest_cache", "**/.ruff_cache",
}

// isLitter knows the swap, backup, lock and temporary files of editors.
func isLitter(name string) bool {
	for _, pattern := range []string{
		"*~", "*.sw[opx]", ".*.sw?", "*.swpx", "4913", // vim, which tests a directory with the last; nano
		".#*", "#*#", // Emacs
		"*___jb_???___", "*.kate-swp", ".goutputstream-*", ".~lock.*#", "*.crswap", ".DS_Store",
	} {
		if matched, _ := filepath.Match(pattern, name); matched {
			return true
		}
	}
	return false
}

func withinAny(dirs []string, path string) bool {
	return slices.ContainsFunc(dirs, func(dir string) bool { return inroot.Within(dir, path) })
}

// patterns are as in .dockerignore, and start from base. The zero value matches nothing.
type patterns struct {
	base    string
	matcher *patternmatcher.PatternMatcher
}

func compile(base string, lines []string) (patterns, error) {
	if len(lines) == 0 {
		return patterns{}, nil
	}
	// As a file, for the rules about a leading slash.
	lines, err := ignorefile.ReadAll(strings.NewReader(strings.Join(lines, "\n")))
	if err != nil {
		return patterns{}, err
	}
	for _, line := range lines {
		if _, err := patternmatcher.MatchesOrParentMatches("a", []string{strings.TrimPrefix(line, "!")}); err != nil {
			return patterns{}, fmt.Errorf("pattern %q: %w; write it as in .dockerignore", line, err)
		}
	}
	matcher, err := patternmatcher.New(lines)
	return patterns{base, matcher}, err
}

// readIgnoreFile reads the first of files that exists. It leaves a broken one for the build to report.
func readIgnoreFile(context string, files ...string) patterns {
	for _, file := range files {
		if text, err := textfile.Read(file, 4<<20); !errors.Is(err, fs.ErrNotExist) {
			p, _ := compile(context, []string{text})
			return p
		}
	}
	return patterns{}
}

func (p patterns) match(path string) bool {
	rest, ok := inroot.Below(p.base, path)
	if p.matcher == nil || !ok || rest == "." {
		return false
	}
	matched, _ := p.matcher.MatchesOrParentMatches(rest) // compile has seen to the errors.
	return matched
}

// matchTree reports whether dir is matched, and no "!" pattern can match beneath it.
func (p patterns) matchTree(dir string) bool {
	if !p.match(dir) {
		return false
	}
	rest, _ := inroot.Below(p.base, dir)
	return !slices.ContainsFunc(p.matcher.Patterns(), func(pattern *patternmatcher.Pattern) bool {
		return pattern.Exclusion() && mayLeadTo(strings.Split(rest, "/"), strings.Split(pattern.String(), "/"))
	})
}

func mayLeadTo(dir, pattern []string) bool {
	for i := range min(len(dir), len(pattern)) {
		if strings.Contains(pattern[i], "**") {
			break
		}
		if matched, _ := filepath.Match(pattern[i], dir[i]); !matched {
			return false
		}
	}
	return true
}
