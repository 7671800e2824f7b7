package dev

import (
	"path/filepath"
	"slices"

	"yoq/internal/inroot"
	"yoq/manifest"
)

// meaning returns the rules that a change to path sets off: the service's own,
// or those that stand for its build files, binds and contexts.
func (s *service) meaning(path string, dir bool) []*manifest.WatchRule {
	if slices.Contains(s.buildFiles, path) {
		return []*manifest.WatchRule{{Path: filepath.Dir(path), Rebuild: true}}
	}
	var rules []*manifest.WatchRule
	for _, src := range s.sources(path, func(src *source) bool { return src.takes(path) }) {
		// Only the content of a watched directory counts: yoq itself may have made it.
		if !dir || path != src.Path {
			rules = append(rules, &src.WatchRule)
		}
	}
	return rules
}

// sources returns those of the first kind, among rules, binds and contexts, to hold path and pass a test.
func (s *service) sources(path string, test func(*source) bool) (found []*source) {
	claimed := false
	for _, kind := range [][]*source{s.rules, s.binds} {
		for _, src := range kind {
			if !inroot.Within(src.Path, path) {
				continue
			}
			if test(src) && !s.hides(src, path) {
				found = append(found, src)
			}
			claimed = claimed || src.includes(path)
		}
		if found != nil {
			return found
		}
	}
	// What a rule or a bind ignores must not cause a build instead.
	for _, src := range s.contexts {
		if inroot.Within(src.Path, path) && !claimed && test(src) {
			found = append(found, src)
		}
	}
	return found
}

// hides reports whether a bind has another mount over path.
func (s *service) hides(src *source, path string) bool {
	return slices.Contains(s.binds, src) && slices.ContainsFunc(s.hidden, func(hidden string) bool {
		rest, inSource := inroot.Below(src.Path, hidden)
		covered := inroot.Within(hidden, path)
		return inSource && rest != "." && covered
	})
}

func (src *source) includes(path string) bool {
	return src.include.matcher == nil || src.include.match(path)
}

func (src *source) takes(path string) bool {
	return path == src.Path || src.includes(path) && !isLitter(filepath.Base(path)) &&
		!slices.ContainsFunc(src.ignore, func(p patterns) bool { return p.match(path) })
}

// enters reports whether anything in dir can mean something.
func (p *plan) enters(dir string) bool {
	return !withinAny(p.private, dir) && slices.ContainsFunc(p.services, func(s *service) bool {
		return s.sources(dir, func(src *source) bool {
			return !slices.ContainsFunc(src.ignore, func(p patterns) bool { return p.matchTree(dir) })
		}) != nil
	})
}

// affected returns the services to which a change to path means something.
func (p *plan) affected(path string, dir bool) (services []*service) {
	for _, s := range p.services {
		if !withinAny(p.private, path) && s.meaning(path, dir) != nil {
			services = append(services, s)
		}
	}
	return services
}

// writers names the services that have path in a writable bind.
func (p *plan) writers(path string) (names []string) {
	for _, s := range p.services {
		if withinAny(s.writable, path) {
			names = append(names, s.name)
		}
	}
	return names
}

func (p *plan) service(name string) *service {
	if i := slices.IndexFunc(p.services, func(s *service) bool { return s.name == name }); i >= 0 {
		return p.services[i]
	}
	return nil
}
