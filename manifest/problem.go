package manifest

import (
	"fmt"
	"strings"
)

// Problem is a mistake in a file, or something in it that has no effect.
type Problem struct {
	File string
	Line int // 0 if it is about the whole file
	// Message ends with a suggestion.
	Message string
}

func (p Problem) String() string {
	switch {
	case p.File == "":
		return p.Message
	case p.Line == 0:
		return p.File + ": " + p.Message
	}
	return fmt.Sprintf("%s:%d: %s", p.File, p.Line, p.Message)
}

// Invalid is the error for files that were read and cannot be used. It has
// every problem that could be found, in the order of the files.
type Invalid struct{ Errors, Warnings []Problem }

func (e *Invalid) Error() string {
	lines := make([]string, len(e.Errors))
	for i, p := range e.Errors {
		lines[i] = p.String()
	}
	return strings.Join(lines, "\n")
}
