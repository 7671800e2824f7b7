package app

import (
	"context"
	"errors"
	"iter"
	"maps"
	"slices"
	"sync"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/runtime"
)

// A LogVisitor is passed a container's output, by one goroutine at a time.
type LogVisitor func(from engine.Container, r runtime.Record) error

func (m *Manager) logged(ctx context.Context, app string, names []string) ([]engine.Container, error) {
	members, err := m.site.Members(ctx, app, "")
	return slices.DeleteFunc(members, func(c engine.Container) bool {
		return c.Started.IsZero() || len(names) > 0 && !slices.Contains(names, c.Config.Role.Name)
	}), err
}

// Logs passes on what the named workloads, or all, have written, in order of time.
func (m *Manager) Logs(ctx context.Context, app string, names []string, options engine.LogOptions, visit LogVisitor) error {
	members, errs := m.logged(ctx, app, names)
	type cursor struct {
		from engine.Container
		head runtime.Record
		next func() (runtime.Record, bool)
	}
	var cursors []*cursor
	for _, c := range members {
		next, stop := iter.Pull(func(yield func(runtime.Record) bool) {
			err := m.site.Logs(ctx, c.ID, options, func(r runtime.Record) error {
				if !yield(r) {
					return context.Canceled
				}
				return nil
			})
			errs = errors.Join(errs, state.IgnoreGone(err))
		})
		defer stop()
		if head, more := next(); more {
			cursors = append(cursors, &cursor{c, head, next})
		}
	}
	for len(cursors) > 0 {
		first := slices.MinFunc(cursors, func(a, b *cursor) int { return a.head.Time.Compare(b.head.Time) })
		if err := visit(first.from, first.head); err != nil {
			return err
		}
		var more bool
		if first.head, more = first.next(); !more {
			cursors = slices.DeleteFunc(cursors, func(c *cursor) bool { return c == first })
		}
	}
	return errs
}

// Follow passes on output as it comes, through restarts and replacements,
// until ctx ends. It then passes on what is left.
func (m *Manager) Follow(ctx context.Context, app string, names []string, options engine.LogOptions, visit LogVisitor) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var mu sync.Mutex
	var readers sync.WaitGroup
	followed := map[string]context.CancelFunc{}
	options.Across = true
	look := func() (bool, error) {
		members, err := m.logged(context.WithoutCancel(ctx), app, names)
		gone := maps.Clone(followed)
		for _, c := range members {
			delete(gone, c.ID)
			if followed[c.ID] != nil {
				continue
			}
			ctx, cancel := context.WithCancel(ctx)
			followed[c.ID] = cancel
			options := options
			readers.Go(func() {
				err := m.site.Logs(ctx, c.ID, options, func(r runtime.Record) error {
					mu.Lock()
					defer mu.Unlock()
					return visit(c, r)
				})
				if state.IgnoreGone(err) != nil {
					fail(err)
				}
			})
		}
		for id, cancel := range gone {
			cancel()
			delete(followed, id)
		}
		options.Tail = -1 // All that a later container writes is news.
		return false, err
	}
	fail(m.site.Until(ctx, look))
	_, err := look()
	readers.Wait()
	return errors.Join(err, ignoreCanceled(context.Cause(ctx)))
}

// AwaitEnd returns once nothing of the named workloads, or of the app, is
// running or due to. It returns a service's exit status, if one failed by itself.
func (m *Manager) AwaitEnd(ctx context.Context, app string, names []string) (status int, err error) {
	err = m.site.Until(ctx, func() (bool, error) {
		row, rowErr := m.db.App(ctx, app)
		working, workingErr := m.db.WorkingApps(ctx)
		members, err := m.site.Members(ctx, app, "")
		if err := errors.Join(state.IgnoreGone(rowErr), workingErr, err); err != nil || slices.Contains(working, app) {
			return false, err
		}
		chosen := func(name string) bool { return len(names) == 0 || slices.Contains(names, name) }
		status = 0
		for _, c := range members {
			if role := c.Config.Role; chosen(role.Name) && (c.Unfinished() || c.Active()) {
				return false, nil
			} else if chosen(role.Name) && role.Kind == container.Service && role.Stage == container.Current && row.Enabled {
				status = max(status, c.ExitCode)
			}
		}
		if !row.Enabled || row.Serving == "" {
			return true, nil
		}
		for name, o := range row.Overrides {
			if chosen(name) && (o.Disabled || o.Scale != nil && *o.Scale == 0) { // The operator will be back.
				return false, nil
			}
		}
		r, err := m.effective(ctx, row)
		for _, cron := range r.Snapshot.Crons {
			if chosen(cron.Name) {
				return false, err
			}
		}
		return true, err
	})
	return status, err
}
