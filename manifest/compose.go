package manifest

import (
	"bytes"
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"github.com/compose-spec/compose-go/v2/types"

	"yoq/manifest/internal/compose"
)

// ComposeConfig returns what Compose files say once they are merged and
// interpolated, as one Compose file. It has no secret's value.
func ComposeConfig(src Source) ([]byte, error) {
	src.Compose = true
	src, err := src.locate()
	if err != nil {
		return nil, err
	}
	if filepath.Ext(src.Files[0]) == ".toml" {
		return nil, fmt.Errorf("%s is a manifest, not a Compose file; use `yoq validate --json`", src.Files[0])
	}
	_, project, err := readCompose(src)
	if err != nil {
		return nil, err
	}
	text, err := project.MarshalYAML()
	// Reading it again must not interpolate again.
	return bytes.ReplaceAll(text, []byte("$"), []byte("$$")), err
}

func loadCompose(src Source) (*App, error) {
	app, _, err := readCompose(src)
	return app, err
}

func readCompose(src Source) (*App, *compose.Project, error) {
	project := compose.Read(compose.Options{
		Files: src.Files, EnvFiles: src.EnvFiles, Name: src.Name, Dir: src.ProjectDir, SearchDir: src.searchDir,
		Profiles: src.Profiles, Wanted: src.Wanted, Nearest: nearest,
	})
	app := &App{Dir: project.WorkingDir, Files: project.Files, Inactive: sortedKeys(project.DisabledServices)}
	if dir, err := filepath.Abs(filepath.Dir(src.Files[0])); err == nil && src.searchDir != "" {
		for _, name := range overrideFiles { // One may yet be written.
			app.Files = append(app.Files, filepath.Join(dir, name))
		}
	}
	slices.Sort(app.Files)
	app.Files = slices.Compact(app.Files)
	if !project.Partial {
		c := &composeApp{Project: project, app: app}
		c.convert()
		app.check(c.report)
	}
	var errs []Problem
	for _, p := range project.Problems() {
		if problem := (Problem{p.File, p.Line, p.Message}); p.Warning {
			app.Warnings = append(app.Warnings, problem)
		} else {
			errs = append(errs, problem)
		}
	}
	if errs != nil {
		return nil, nil, &Invalid{Errors: errs, Warnings: app.Warnings}
	}
	return app, project, nil
}

func sortedKeys[M ~map[string]V, V any](m M) []string { return slices.Sorted(maps.Keys(m)) }

// composeApp turns a project into a snapshot. It leaves out what it reports
// as an error, so that [Snapshot.check] does not report it again.
type composeApp struct {
	*compose.Project
	app *App
	// workers are the services that another waits to see completed, and probed those that it waits to see healthy.
	workers, probed map[string]bool
	// mounted has each service's volumes, which others may borrow.
	mounted map[string][]Mount
	// linked has the names that links give a service.
	linked      map[string][]string
	usedSecrets map[string]bool
}

// composeService is a service that is being converted.
type composeService struct {
	*composeApp
	config types.ServiceConfig
}

func (c *composeApp) service(name string) composeService { return composeService{c, c.Services[name]} }

func (s composeService) at(keys ...string) compose.Path {
	return compose.Path{"services", s.config.Name}.Key(keys...)
}

func (c *composeApp) convert() {
	c.app.Snapshot = Snapshot{App: c.Name}
	c.mounted, c.usedSecrets = map[string][]Mount{}, map[string]bool{}
	c.findRoles()
	for _, name := range sortedKeys(c.Services) {
		switch s := c.service(name); {
		case s.config.Provider != nil:
		case compose.Extension(s.config) != nil:
			c.app.Crons = append(c.app.Crons, noted(s, s.asCron()))
		case c.workers[name]:
			c.app.Workers = append(c.app.Workers, noted(s, s.asWorker()))
		default:
			c.app.Services = append(c.app.Services, noted(s, s.asService()))
		}
	}
	c.app.Networks = c.networks()
	c.app.Volumes = c.volumes()
	c.app.Secrets = c.secrets()
	c.app.normalize()
}

// declared reports whether a section has a name. If not, that is an error at a path.
func declared[M ~map[string]V, V any](c *composeApp, at compose.Path, kind, name string, section M) bool {
	_, ok := section[name]
	if !ok {
		advice := "declare it under " + kind + "s: at the top of the file"
		c.Errorf(at, "unknown %s %.80q; %s", kind, name, c.Suggest(name, sortedKeys(section), advice))
	}
	return ok
}

// orZero returns what p points to, if anything.
func orZero[T any](p *T) (value T) {
	if p != nil {
		value = *p
	}
	return value
}
