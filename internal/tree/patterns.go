package tree

import (
	"fmt"
	"path/filepath"
	"strings"
	"sync"

	"github.com/moby/patternmatcher"
)

// Patterns is a list in the syntax of .dockerignore. A nil one matches nothing.
type Patterns struct {
	mu      sync.Mutex // The matcher compiles each pattern on first use.
	matcher *patternmatcher.PatternMatcher
}

// Compile parses patterns, and returns nil for none.
func Compile(patterns []string) (*Patterns, error) {
	if len(patterns) == 0 {
		return nil, nil
	}
	// Each alone, since the matcher finds some faults only when it gets to them.
	for _, pattern := range patterns {
		if _, err := patternmatcher.MatchesOrParentMatches("a", []string{strings.TrimPrefix(pattern, "!")}); err != nil {
			return nil, fmt.Errorf("pattern %q: %w", pattern, err)
		}
	}
	matcher, err := patternmatcher.New(patterns)
	return &Patterns{matcher: matcher}, err
}

// Match reports whether a path, or a directory above it, is matched.
func (p *Patterns) Match(name string) bool {
	if p == nil {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	matched, _ := p.matcher.MatchesOrParentMatches(strings.TrimPrefix(name, "/")) // Compile has seen to the errors.
	return matched
}

// MayExcept reports whether a "!" pattern could match beneath a directory.
func (p *Patterns) MayExcept(dir string) bool { return p.mayReach(dir, true) }

// MayMatch reports whether any other pattern could.
func (p *Patterns) MayMatch(dir string) bool { return p.mayReach(dir, false) }

func (p *Patterns) mayReach(dir string, exception bool) bool {
	if p == nil {
		return false
	}
	elements := strings.Split(strings.TrimPrefix(dir, "/"), "/")
	for _, pattern := range p.matcher.Patterns() {
		if pattern.Exclusion() == exception && startsAlike(strings.Split(pattern.String(), "/"), elements) {
			return true
		}
	}
	return false
}

func startsAlike(pattern, elements []string) bool {
	for i := range min(len(pattern), len(elements)) {
		if strings.Contains(pattern[i], "**") {
			break
		}
		if matched, err := filepath.Match(pattern[i], elements[i]); err == nil && !matched {
			return false
		}
	}
	return true
}
