package compose

import (
	"errors"
	"io/fs"
	"path/filepath"

	"yoq/internal/textfile"
)

const maxFile = 1 << 20

// cost measures what a project grows to. Aliases, variables, includes,
// extends and port ranges can each make much out of little.
type cost struct{ values, bytes int }

const (
	maxValues = 250_000
	maxBytes  = 32 << 20
	// These are in values. A port of a range becomes a mapping, and reading a file takes time.
	portCost = 5
	fileCost = 200
)

func (c cost) exceeded() bool { return c.values > maxValues || c.bytes > maxBytes }

// spend reports whether the project is still within its limits. Only the first excess is an error.
func (p *Project) spend(at Position, c cost) bool {
	if p.used.exceeded() {
		return false
	}
	p.used = cost{p.used.values + c.values, p.used.bytes + c.bytes}
	if p.used.exceeded() {
		p.Partial = true
		p.errorAt(at, "the project expands beyond the limit of %d values or %d MiB; "+
			"look for aliases, variables or includes that multiply each other", maxValues, maxBytes>>20)
	}
	return !p.used.exceeded()
}

// read returns a file's text. If it cannot, the error goes to the place that names the file.
func (p *Project) read(path string, from Position) (string, bool) {
	p.Files = append(p.Files, path)
	name := p.display(path)
	if _, seen := p.fileOrder[name]; !seen {
		p.fileOrder[name] = len(p.fileOrder) + 1
	}
	if p.used.exceeded() {
		return "", false
	}
	text, err := textfile.Read(path, maxFile)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		p.errorAt(from, "cannot read %s: %v; check the path", name, pathErr.Err)
	} else if err != nil {
		p.errorAt(from, "%v", err)
	}
	return text, err == nil && p.spend(Position{name, 1}, cost{fileCost, len(text)})
}

// display spells a path as the user did, or in the same manner.
func (p *Project) display(path string) string {
	for _, given := range p.opts.Files {
		if absolute(given) == path {
			return given
		}
	}
	if relative, err := filepath.Rel(absolute("."), path); err == nil && !filepath.IsAbs(p.opts.Files[0]) {
		return relative
	}
	return path
}
