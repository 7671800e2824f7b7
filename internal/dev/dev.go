// Package dev keeps a running app in step with its files, for `yoq up --dev`.
//
// An event is given its meaning by a plan. If a service could have caused it, a
// witness weighs that first. It then waits in the queue of each service that it
// affects. One goroutine does all this, and each service's actions run in
// another, so services do not wait for each other and no change is lost meanwhile.
package dev

import (
	"context"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"yoq/internal/engine"
	"yoq/internal/watch"
	"yoq/manifest"
)

// Target is the running app. Its methods are called concurrently, but for one Apply at a time.
type Target interface {
	// Apply makes the app as loaded true; only what differs changes. Services
	// in rebuild are built first. If it fails, what ran keeps running.
	Apply(ctx context.Context, app *manifest.App, rebuild []string) error
	// Restart restarts all replicas, also those that have exited. It calls
	// beforeExec for each, when it is set up and its program is yet to start.
	Restart(ctx context.Context, service string, beforeExec func()) error
	// Sync copies paths, which are relative to from, beneath to in each replica,
	// and deletes those that are gone. The path "." is from itself, which may be a file.
	Sync(ctx context.Context, service, from, to string, paths []string) error
	// Exec runs a command in each replica.
	Exec(ctx context.Context, service string, command []string) error
	// PIDs returns the host's PID of each running replica's init. It is called
	// often, and must not wait for the other methods.
	PIDs(ctx context.Context, service string) []int
}

// wholeApp stands for a service's name where the app is meant.
const wholeApp = ""

type session struct {
	load   func() (*manifest.App, error)
	target Target
	say    func(service, message string)

	app      atomic.Pointer[manifest.App] // the last that could be loaded
	applying sync.Mutex
	actions  sync.WaitGroup
	finished chan *lane
	marks    chan mark

	// The rest belongs to the goroutine of Run.
	private []string
	faulty  []string // the files that kept the app from loading
	plan    *plan
	watcher *watch.Watcher
	witness *witness
	bursts  map[string]*burst
	queues  map[string]*lane

	began, drained time.Time
}

// A lane is a service's queue, and the action that it has under way.
type lane struct {
	queue
	name string
	// inside says that the action has worked in the containers, where it cannot be observed.
	inside atomic.Bool
	// When a change was last seen that it could have made, and when its replicas were last asked for.
	suspected, asked time.Time
}

// Run watches until ctx ends, and returns when its actions have. It calls ready
// once the watches are in place: the app is to be started after that. It calls
// say concurrently, and with no service for what concerns the whole app.
func Run(
	ctx context.Context, app *manifest.App, load func() (*manifest.App, error), target Target,
	ready func(), say func(service, message string),
) error {
	watcher, err := watch.New(func(err error) { say(wholeApp, err.Error()) })
	if err != nil {
		return err
	}
	defer watcher.Close()
	s := &session{
		load: load, target: target, say: say,
		finished: make(chan *lane), marks: make(chan mark),
		private: ownFiles(), watcher: watcher, witness: newWitness(),
		bursts: map[string]*burst{}, queues: map[string]*lane{}, began: time.Now(),
	}
	defer s.actions.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	s.app.Store(app)
	s.replan()
	s.sample(ctx)
	s.drained = time.Now()
	ready()
	for {
		if err := s.observe(ctx); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case l := <-s.finished:
			s.record(ctx, l.name) // with the new replicas, and blind if the action was inside
			l.inside.Store(false)
			l.end(time.Now())
		case m := <-s.marks:
			s.record(ctx, m.service)
			err := s.observe(ctx)
			close(m.taken)
			if err != nil {
				return err
			}
		case <-watcher.Ready():
		case <-s.dispatch(ctx):
		}
	}
}

// ownFiles are the state directory, and the files that our output is sent to.
func ownFiles() (paths []string) {
	if home, err := engine.Home(); err == nil {
		paths = append(paths, home)
	}
	for _, fd := range []string{"/proc/self/fd/1", "/proc/self/fd/2"} {
		if path, _ := os.Readlink(fd); filepath.IsAbs(path) {
			paths = append(paths, path)
		}
	}
	return paths
}

func (s *session) replan() {
	app := *s.app.Load()
	app.Files = slices.Concat(app.Files, s.faulty)
	var err error
	if s.plan, err = newPlan(&app, s.private); err != nil {
		s.say(wholeApp, err.Error())
	}
	s.watcher.Set(s.plan.roots, s.plan.enters)
}

func (s *session) queue(service string) *lane {
	if s.queues[service] == nil {
		s.queues[service] = &lane{name: service}
	}
	return s.queues[service]
}

// dispatch begins the batches that are due. Its channel receives when there is more to do.
func (s *session) dispatch(ctx context.Context) <-chan time.Time {
	var wakes []time.Time
	// The app's queue comes first, as it may change the plan.
	for _, name := range slices.Sorted(maps.Keys(s.queues)) {
		l, svc := s.queues[name], s.plan.service(name)
		debounce := s.plan.debounce
		if svc != nil {
			debounce = svc.debounce
		}
		switch due, ok := l.due(debounce); {
		case !ok:
		case time.Now().Before(due):
			wakes = append(wakes, due)
		case name == wholeApp:
			s.say(wholeApp, describe(slices.Sorted(maps.Keys(l.take())))+" changed; reloading")
			if s.reload(ctx) {
				s.begin(ctx, l, func() { s.report(ctx, wholeApp, "the new version could not be applied", s.apply(ctx)) })
			}
		case svc == nil:
			l.take()
		default:
			s.act(ctx, svc, l)
		}
	}
	wakes = append(wakes, s.nextLooks(time.Now())...)
	if wakes == nil {
		return nil
	}
	return time.After(time.Until(slices.MinFunc(wakes, time.Time.Compare)))
}

func (s *session) act(ctx context.Context, svc *service, l *lane) {
	j, missing := svc.jobFor(l.take())
	if missing != nil {
		s.say(svc.name, describe(missing)+" is gone; waiting for it to come back")
	}
	if j.paths != nil {
		s.begin(ctx, l, func() { s.perform(ctx, svc, l, j) })
	}
	// Other files may be ignored now.
	if slices.ContainsFunc(j.paths, func(path string) bool { return slices.Contains(svc.buildFiles, path) }) {
		s.replan()
	}
}

func (s *session) begin(ctx context.Context, l *lane, action func()) {
	l.begin(time.Now())
	s.actions.Go(func() {
		action()
		select {
		case s.finished <- l:
		case <-ctx.Done():
		}
	})
}
