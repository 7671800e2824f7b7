package cluster

import (
	"context"
	"errors"
	"time"

	"yoq/internal/cluster/consensus"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/rollout"
)

const (
	tidyEvery = 10 * time.Minute
	// keptReleases is how many of an app's releases keep their images, beside the last two that were completed.
	keptReleases = 20
)

// tidy does what can wait: it renews services' certificates, and forgets what nothing needs.
func (l *Leader) tidy(ctx context.Context) {
	leaves, errs := l.Engine.Certs().Leaves(ctx)
	for _, leaf := range leaves {
		errs = errors.Join(errs, l.Engine.Certs().Issue(ctx, leaf.Service, false))
	}
	if errs = errors.Join(errs, l.forget(ctx, time.Now().Add(-time.Hour))); errs != nil && ctx.Err() == nil {
		l.server.Log.Error("tidy the cluster's state", "error", errs)
	}
}

// forget drops the images, and the workers that were run by hand, that were last needed before a time.
func (l *Leader) forget(ctx context.Context, before time.Time) error {
	needed := map[string]bool{}
	summaries, err := l.Apps.Summaries(ctx)
	for _, s := range summaries {
		releases, historyErr := l.Apps.History(ctx, s.Name, "")
		completed := 0
		for i, r := range releases {
			if r.Status == rollout.Completed {
				completed++
			}
			for _, digest := range r.Digests() {
				needed[digest] = needed[digest] || i < keptReleases || r.Status == rollout.Completed && completed <= 2
			}
		}
		err = errors.Join(err, historyErr)
	}
	if err != nil {
		return err
	}
	return l.locked(func() error {
		for _, p := range l.placements {
			needed[p.Image.String()] = true
			byHand := p.role().Replica == 0 && p.role().Kind == container.Worker
			if n := l.holder(p); byHand && p.Ordered.Before(before) && n.reported && l.describe(p, n).Status == engine.Stopped {
				l.drop(p) // Its request ended with an earlier leader.
			}
		}
		for digest, record := range l.images {
			if !needed[digest] && record.used.Before(before) {
				delete(l.images, digest)
				l.submit(consensus.Change{Key: imageTable + "/" + digest})
			}
		}
		return nil
	})
}
