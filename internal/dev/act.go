package dev

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"yoq/internal/inroot"
	"yoq/manifest"
)

// A job is what one batch of changes asks for.
type job struct {
	paths            []string
	rebuild, restart bool
	steps            []step
}

// A step is a rule's work inside the containers.
type step struct {
	*manifest.WatchRule
	paths []string // from the rule's
}

// jobFor also returns the sources that are missing, and so cannot be acted on.
func (s *service) jobFor(batch map[string]change) (j job, missing []string) {
	matched := map[*manifest.WatchRule][]string{}
	for _, path := range slices.Sorted(maps.Keys(batch)) {
		if !batch[path].existed && !exists(path) {
			continue // a temporary file
		}
		counts := false
		for _, rule := range s.meaning(path, batch[path].dir) {
			// To restart without a bind's source would stop the service for good.
			if slices.Contains(missing, rule.Path) {
				continue
			}
			if matched[rule] == nil && rule.SyncTo == "" && !exists(rule.Path) {
				missing = append(missing, rule.Path)
				continue
			}
			rest, _ := inroot.Below(rule.Path, path)
			matched[rule] = append(matched[rule], rest)
			counts = true
			j.rebuild = j.rebuild || rule.Rebuild
			j.restart = j.restart || rule.Restart
		}
		if counts {
			j.paths = append(j.paths, path)
		}
	}
	for _, src := range s.rules {
		if paths := matched[&src.WatchRule]; paths != nil && (src.SyncTo != "" || src.Exec != nil) {
			j.steps = append(j.steps, step{&src.WatchRule, paths})
		}
	}
	return j, missing
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// perform goes on after a failure: a restart may be just what a failed command needs.
func (s *session) perform(ctx context.Context, svc *service, l *lane, j job) {
	service := svc.name
	announce := func(doing string) { s.say(service, describe(j.paths)+" changed; "+doing) }
	if j.rebuild {
		announce("rebuilding")
		before := s.target.PIDs(ctx, service)
		err := s.apply(ctx, service)
		s.report(ctx, service, "the rebuild failed, so the old version keeps running", err)

		after := s.target.PIDs(ctx, service)
		replaced := len(after) > 0 && !slices.ContainsFunc(after, func(pid int) bool { return slices.Contains(before, pid) })
		j.restart = j.restart && (!replaced || j.steps != nil)
	}
	for _, step := range j.steps {
		l.inside.Store(true)
		if step.SyncTo != "" {
			announce("copying to " + step.SyncTo)
			s.report(ctx, service, "the copy failed", s.target.Sync(ctx, service, step.Path, step.SyncTo, step.paths))
		}
		if step.Exec != nil {
			announce("running " + strings.Join(step.Exec, " "))
			s.report(ctx, service, "the command failed", s.target.Exec(ctx, service, step.Exec))
		}
	}
	if j.restart {
		announce("restarting")
		s.report(ctx, service, "the restart failed", s.target.Restart(ctx, service, func() {
			if svc.writable != nil {
				s.mark(ctx, service)
			}
		}))
	}
}

// apply takes the app only when its turn has come, so that no older one follows a newer.
func (s *session) apply(ctx context.Context, rebuild ...string) error {
	s.applying.Lock()
	defer s.applying.Unlock()
	app := s.app.Load()
	return s.target.Apply(ctx, app, slices.DeleteFunc(rebuild, func(name string) bool {
		return !slices.ContainsFunc(app.Services, func(svc manifest.Service) bool { return svc.Name == name })
	}))
}

// reload reports whether the app could be loaded again, and if so moves the watches.
func (s *session) reload(ctx context.Context) bool {
	app, err := s.load()
	s.report(ctx, wholeApp, "the app cannot be loaded, so the old version keeps running", err)
	s.faulty = nil
	if err == nil {
		s.app.Store(app)
	} else if invalid, ok := errors.AsType[*manifest.Invalid](err); ok {
		for _, problem := range invalid.Errors {
			if file, err := filepath.Abs(problem.File); err == nil && problem.File != "" {
				s.faulty = append(s.faulty, file)
			}
		}
	}
	s.replan()
	return err == nil
}

func (s *session) report(ctx context.Context, service, what string, err error) {
	if err == nil || ctx.Err() != nil {
		return
	}
	if text := err.Error(); strings.Contains(text, "\n") {
		s.say(service, what+":\n"+text)
	} else {
		s.say(service, what+": "+text)
	}
}

// describe names the first of some paths, from the working directory if it is in there.
func describe(paths []string) string {
	name := paths[0]
	if dir, err := os.Getwd(); err == nil {
		if rest, ok := inroot.Below(dir, name); ok {
			name = rest
		}
	}
	// A name may be a container's choice, and hold escape sequences.
	if quoted := fmt.Sprintf("%q", name); quoted != `"`+name+`"` {
		name = quoted
	}
	if len(paths) > 1 {
		name += fmt.Sprintf(" and %d more", len(paths)-1)
	}
	return name
}
