package compose

import (
	"maps"
	"path/filepath"

	"github.com/compose-spec/compose-go/v2/types"
)

// extend replaces a service of m with its base and itself merged. Busy has the services that wait for it.
func (p *Project) extend(m model, name string, s *scope, busy map[*definition]bool) {
	self := id{"services", name}
	d := m[self]
	extends, ok := d.value["extends"]
	if !ok {
		return
	}
	delete(d.value, "extends")
	n, _ := closest(d.nodes, Path{"extends"})
	var ref types.ExtendsConfig
	if ref.Service, ok = extends.(string); !ok {
		p.attempt(d, func() error { return decode(extends, &ref) })
	}

	home := m
	if ref.File != "" {
		if home = p.baseFile(ref.File, n.at, s); home == nil {
			d.damaged = true
			return
		}
	}
	base := id{"services", ref.Service}
	if home[base] == nil {
		var known []string
		for _, id := range home.ids() {
			if id.section == "services" && home[id] != d {
				known = append(known, id.name)
			}
		}
		advice := p.Suggest(ref.Service, known, "define it, or name its file")
		p.errorAt(n.at, "services.%s.extends: unknown service %q; %s", name, ref.Service, advice)
		d.damaged = true
		return
	}
	busy[d] = true
	defer delete(busy, d)
	if busy[home[base]] {
		p.errorAt(n.at, "services.%s.extends: %s extends itself by way of this line; remove one of the extends", name, ref.Service)
		d.damaged = true
		return
	}
	p.extend(home, ref.Service, s, busy)

	copied := *home[base]
	if !p.spend(n.at, size(copied.value)) {
		return
	}
	copied.value, copied.env = clone(copied.value).(map[string]any), d.env
	discard(copied.value, d.nodes[len(d.nodes)-1])
	m[self] = p.merge(self, &copied, d)
}

// baseFile returns the services of a file that is extended, with paths that start from its directory.
func (p *Project) baseFile(name string, at Position, s *scope) model {
	if !p.isLocal(name, at) {
		return nil
	}
	path := resolve(s.dir, name)
	if m, read := s.bases[path]; read {
		return m
	}
	var m model
	for _, document := range p.parse(path, at) {
		if m == nil {
			m = model{}
		}
		p.override(m, p.readDocument(document, s.env), document)
	}
	if m == nil && !p.Partial {
		m = model{}
	}
	maps.DeleteFunc(m, func(id id, _ *definition) bool { return id.section != "services" })
	for id, d := range m {
		p.rewrite(id, d, inDir(filepath.Dir(path)))
	}
	if s.bases == nil {
		s.bases = map[string]model{}
	}
	s.bases[path] = m
	return m
}
