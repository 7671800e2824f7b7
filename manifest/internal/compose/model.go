package compose

import (
	"cmp"
	"maps"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/override"
	"github.com/compose-spec/compose-go/v2/paths"
	"github.com/compose-spec/compose-go/v2/transform"
	"github.com/compose-spec/compose-go/v2/tree"
	"github.com/compose-spec/compose-go/v2/types"
)

// id names a service, network, volume, secret or config.
type id struct{ section, name string }

// definition is what files have said of one of those. compose-go gets one at
// a time, so that an error in it hides no other's.
type definition struct {
	value map[string]any
	// nodes went into value; the last counts most.
	nodes   []*node
	env     types.Mapping
	damaged bool
}

type model map[id]*definition

func (m model) ids() []id {
	return slices.SortedFunc(maps.Keys(m), func(a, b id) int {
		return cmp.Or(strings.Compare(a.section, b.section), strings.Compare(a.name, b.name))
	})
}

// scope is the project, or one that it includes.
type scope struct {
	dir string
	env types.Mapping
	// within has the files that led here.
	within []string
	// bases are the files that its services extend; nil for one that cannot be read.
	bases map[string]model
}

// load merges documents, and makes their paths absolute.
func (p *Project) load(documents []*node, s *scope) model {
	merged := model{}
	for _, document := range documents {
		m := p.readDocument(document, s.env)
		p.include(m, document, s)
		for _, id := range m.ids() {
			if id.section == "services" {
				p.extend(m, id.name, s, map[*definition]bool{})
			}
		}
		p.override(merged, m, document)
	}
	for id, d := range merged {
		p.rewrite(id, d, transform.SetDefaultValues, inDir(s.dir))
	}
	return merged
}

func inDir(dir string) step {
	return func(document map[string]any) (map[string]any, error) {
		return document, paths.ResolveRelativePaths(document, dir, nil)
	}
}

// override lays a document's model over that of the documents before it.
func (p *Project) override(merged, m model, document *node) {
	for _, section := range document.children {
		if section.reset || section.override {
			maps.DeleteFunc(merged, func(id id, _ *definition) bool { return id.section == section.key })
		}
		for _, n := range section.children {
			if id := (id{section.key, n.key}); n.reset || n.override {
				delete(merged, id)
			} else if d := merged[id]; d != nil {
				discard(d.value, n)
			}
		}
	}
	for _, id := range m.ids() {
		merged[id] = p.merge(id, merged[id], m[id])
		p.rewrite(id, merged[id], override.EnforceUnicity, canonical, override.EnforceUnicity)
	}
}

// discard removes from value what n marks with !reset or !override.
func discard(value map[string]any, n *node) {
	for _, child := range n.children {
		if child.reset || child.override {
			delete(value, child.key)
		} else if inner, ok := value[child.key].(map[string]any); ok {
			discard(inner, child)
		}
	}
}

// merge returns over laid on base, which may be nil and is used up.
func (p *Project) merge(id id, base, over *definition) *definition {
	if base == nil {
		return over
	}
	d := &definition{over.value, slices.Concat(base.nodes, over.nodes), base.env, base.damaged || over.damaged}
	// compose-go compares each item of a list with all before it.
	comparisons := longestList(over.value) * (longestList(base.value) + longestList(over.value))
	if !reflect.DeepEqual(base.value, over.value) && p.spend(d.at(), cost{len(d.nodes), comparisons}) {
		p.attempt(d, func() error {
			value, err := override.MergeYaml(base.value, over.value, tree.NewPath(id.section).Next(id.name))
			if err == nil {
				d.value = value.(map[string]any)
			}
			return err
		})
	}
	return d
}

func (d *definition) at() Position { return d.nodes[len(d.nodes)-1].at }

// include adds to a document's model the projects that it includes.
func (p *Project) include(m model, document *node, s *scope) {
	list := document.child("include")
	if list == nil || list.kind == null {
		return
	}
	if list.kind != sequence {
		p.errorAt(list.at, "include: this is not a list; write - path/to/compose.yaml for each file")
		p.Partial = true
		return
	}
	for _, item := range list.children {
		r := valueReader{Project: p, env: s.env}
		value, _ := r.value(item, reflect.TypeFor[types.IncludeConfig](), Path{"include"}.Item(""))
		if path, ok := value.(string); ok {
			value = map[string]any{"path": path}
		}
		var config types.IncludeConfig
		if err := guard(func() error { return decode(value, &config) }); err != nil || len(config.Path) == 0 {
			p.Partial = true
			if !r.failed {
				p.errorAt(item.at, "include: no file is named; set path")
			}
			continue
		}
		included := p.loadIncluded(config, item.at, s)
		for _, id := range included.ids() {
			if own := m[id]; own == nil {
				m[id] = included[id]
			} else {
				discard(included[id].value, own.nodes[len(own.nodes)-1])
				m[id] = p.merge(id, included[id], own)
			}
		}
	}
}

func (p *Project) loadIncluded(config types.IncludeConfig, at Position, outer *scope) model {
	s := &scope{dir: filepath.Dir(resolve(outer.dir, config.Path[0])), within: slices.Clone(outer.within)}
	if config.ProjectDirectory != "" {
		s.dir = resolve(outer.dir, config.ProjectDirectory)
	}
	var documents []*node
	for _, name := range config.Path {
		path := resolve(outer.dir, name)
		if slices.Contains(outer.within, path) {
			p.errorAt(at, "include: %s includes itself by way of this line; remove one of the includes", p.display(path))
		} else if p.isLocal(name, at) {
			documents = append(documents, p.parse(path, at)...)
			s.within = append(s.within, path)
		}
	}
	for i, file := range config.EnvFile {
		config.EnvFile[i] = resolve(outer.dir, file)
	}
	s.env = p.withEnvFiles(outer.env, s.dir, config.EnvFile, at)
	return p.load(documents, s)
}

// IsRemote tells a URL or a Git repository from a path.
func IsRemote(name string) bool {
	return strings.Contains(name, "://") || strings.HasPrefix(name, "git@") || strings.HasPrefix(name, "github.com/")
}

func (p *Project) isLocal(name string, at Position) bool {
	if IsRemote(name) {
		p.errorAt(at, "remote Compose files are not fetched; download this one and give its path")
		p.Partial = true
	}
	return !IsRemote(name)
}
