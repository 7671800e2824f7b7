package dev

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"yoq/internal/inroot"
	"yoq/internal/watch"
	"yoq/manifest"
)

const defaultDebounce = 500 * time.Millisecond

// A plan says what to watch for an app, and what a change means. Its paths have no symlinks.
type plan struct {
	files    []string // that have the app loaded again
	debounce time.Duration
	services []*service
	private  []string // yoq's own files

	roots    []string
	resolved map[string]string // from the paths as the app has them
}

type service struct {
	name     string
	debounce time.Duration

	buildFiles             []string
	rules, binds, contexts []*source
	hidden                 []string // in a bind, and under another mount
	writable               []string
}

// A source is a file or a tree, with what a change in it does.
type source struct {
	manifest.WatchRule
	ignore  []patterns
	include patterns
}

// newPlan leaves out the patterns that are broken, and returns those as an error.
func newPlan(app *manifest.App, private []string) (*plan, error) {
	p := &plan{debounce: defaultDebounce, resolved: map[string]string{}}
	for _, path := range private {
		resolved, _ := watch.Resolve(path)
		p.private = append(p.private, resolved)
	}
	for _, file := range app.Files {
		p.files = append(p.files, p.watch(file))
	}
	for _, secret := range app.Secrets {
		if secret.File != "" {
			p.files = append(p.files, p.watch(secret.File))
		}
	}
	var errs error
	for i := range app.Services {
		if err := p.addService(&app.Services[i]); err != nil {
			errs = errors.Join(errs, fmt.Errorf("watch of %s: %w", app.Services[i].Name, err))
		}
	}
	return p, errs
}

func (p *plan) watch(path string) string {
	resolved, links := watch.Resolve(path)
	p.roots = append(p.roots, resolved)
	p.roots = append(p.roots, links...)
	p.resolved[path] = resolved
	return resolved
}

func (p *plan) addService(spec *manifest.Service) error {
	s := &service{name: spec.Name, debounce: defaultDebounce}
	if spec.Watch.Debounce != nil {
		s.debounce = time.Duration(*spec.Watch.Debounce)
	}
	if len(p.services) == 0 || s.debounce < p.debounce {
		p.debounce = s.debounce
	}
	p.services = append(p.services, s)

	d := draft{plan: p, service: s, spec: spec, ignore: slices.Concat(ignoredByDefault, spec.Watch.Ignore)}
	if _, d.errs = compile("/", d.ignore); d.errs != nil {
		d.ignore = ignoredByDefault
	}
	d.addBinds()
	var excluded patterns
	if spec.Build != nil {
		excluded = d.addBuild()
	}
	d.addRules(excluded)
	return d.errs
}

// A draft is a service whose sources are being added to a plan.
type draft struct {
	*service
	plan   *plan
	spec   *manifest.Service
	ignore []string // what all of its sources do
	errs   error    // of the patterns that were left out
}

func (d *draft) newSource(rule manifest.WatchRule) *source {
	rule.Path = d.plan.watch(rule.Path)
	shared, _ := compile(rule.Path, d.ignore)
	own, ignoreErr := compile(rule.Path, rule.Ignore)
	include, includeErr := compile(rule.Path, rule.Include)
	d.errs = errors.Join(d.errs, ignoreErr, includeErr)
	return &source{rule, []patterns{shared, own}, include}
}

func (d *draft) addBinds() {
	for _, m := range d.spec.Volumes {
		if m.Kind != manifest.BindMount {
			continue
		}
		path, _ := watch.Resolve(m.Source)
		d.hidden = append(d.hidden, hiddenIn(path, m.Target, &d.spec.Workload)...)
		if !m.ReadOnly {
			d.writable = append(d.writable, path)
		}
		if !d.spec.Watch.RulesOnly {
			d.binds = append(d.binds, d.newSource(manifest.WatchRule{Path: m.Source, Restart: true}))
		}
	}
}

// addBuild returns what the build leaves out of its context.
func (d *draft) addBuild() patterns {
	build := d.spec.Build
	files, excluded := buildFiles(build)
	rebuilds := func(rule manifest.WatchRule) bool { return rule.Rebuild }
	if !d.spec.Watch.RulesOnly {
		d.contexts = append(d.contexts, d.newSource(manifest.WatchRule{Path: build.Context, Rebuild: true}).without(excluded))
		for _, dir := range build.Contexts {
			if !filepath.IsAbs(dir) {
				continue
			}
			named := d.newSource(manifest.WatchRule{Path: dir, Rebuild: true})
			ignoreFile := filepath.Join(dir, ".dockerignore")
			d.contexts = append(d.contexts, named.without(readIgnoreFile(named.Path, ignoreFile)))
			files = append(files, ignoreFile)
		}
	} else if !slices.ContainsFunc(d.spec.Watch.Rules, rebuilds) {
		return excluded
	}
	for _, file := range files {
		d.buildFiles = append(d.buildFiles, d.plan.watch(file))
	}
	return excluded
}

func (d *draft) addRules(excluded patterns) {
	for _, rule := range d.spec.Watch.Rules {
		src := d.newSource(rule)
		if rule.Rebuild {
			src = src.without(excluded)
		}
		d.rules = append(d.rules, src)
	}
}

func (src *source) without(p patterns) *source {
	src.ignore = append(src.ignore, p)
	return src
}

// hiddenIn returns the parts of a bind's source that the container cannot see.
func hiddenIn(source, target string, w *manifest.Workload) (hidden []string) {
	hide := func(other string) {
		if rest, ok := inroot.Below(filepath.Clean(target), filepath.Clean(other)); ok && rest != "." {
			hidden = append(hidden, filepath.Join(source, rest))
		}
	}
	for _, m := range w.Volumes {
		hide(m.Target)
	}
	for _, secret := range w.Secrets {
		hide(secret.Target)
	}
	for _, file := range w.Files {
		hide(file.Target)
	}
	return hidden
}

// buildFiles returns the files that steer a build, there or not, and what they leave out of its context.
func buildFiles(b *manifest.Build) (files []string, excluded patterns) {
	var ignoreFiles []string
	candidates := []string{b.File}
	if b.Inline != "" {
		candidates = nil
	} else if b.File == "" {
		candidates = []string{"Dockerfile", "build.toml", "Containerfile"}
	}
	for _, file := range candidates {
		if !filepath.IsAbs(file) {
			file = filepath.Join(b.Context, file)
		}
		files = append(files, file)
		if _, err := os.Stat(file); err == nil {
			ignoreFiles = []string{file + ".dockerignore"}
			break
		}
	}
	ignoreFiles = append(ignoreFiles, filepath.Join(b.Context, ".dockerignore"))
	context, _ := watch.Resolve(b.Context)
	return append(files, ignoreFiles...), readIgnoreFile(context, ignoreFiles...)
}

// leadsTo reports whether path is a root or on the way to one.
func (p *plan) leadsTo(path string) bool {
	return slices.ContainsFunc(p.roots, func(root string) bool { return inroot.Within(path, root) })
}

// moved returns where those paths lead now that a symlink has turned elsewhere.
func (p *plan) moved() (paths []string) {
	for path, was := range p.resolved {
		if now, _ := watch.Resolve(path); now != was {
			paths = append(paths, now)
		}
	}
	return paths
}
