package cluster

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"yoq/internal/app"
	"yoq/internal/cluster/scheduler"
	"yoq/internal/cluster/wire"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/rollout"
	"yoq/internal/training"
)

// Assemble implements [app.Site]. It does not wait for the nodes.
func (l *Leader) Assemble(ctx context.Context, g app.Gang) (ids []string, err error) {
	members := make([]placement, len(g.Members))
	for i, r := range g.Members {
		if members[i], err = l.newPlacement(ctx, r); err != nil {
			return nil, err
		}
	}
	err = l.locked(func() error {
		r, err := l.request(&members[0], false)
		if err != nil {
			return err
		}
		r.Replaces, r.Freed = "", scheduler.Resources{}
		if i := slices.IndexFunc(members[0].Volumes, staysPut); i >= 0 {
			r.Pins, r.Volume = true, members[0].Volumes[i].Name
		}
		seats, infiniBand, err := scheduler.PlaceGang(l.room, scheduler.Gang{Request: r, Ranks: g.Ranks, Spares: len(members) - g.Ranks, NeedsInfiniBand: g.NeedsInfiniBand})
		if err != nil {
			return rollout.Failure{Reason: rollout.PlacementFailed, Detail: err.Error()}
		}
		for i, p := range members {
			p.Node, p.GPUs, p.Config.Mesh = l.room[seats[i].Node].ID, seats[i].GPUs, &container.Mesh{InfiniBand: infiniBand}
			ids = append(ids, l.storeNew(p).ID)
		}
		return nil
	})
	return ids, err
}

// SurveyFiles implements [app.Site].
func (l *Leader) SurveyFiles(ctx context.Context, c engine.Container, s training.Survey) (found training.Findings, err error) {
	if s == (training.Survey{}) {
		return found, nil
	}
	var client *wire.Client
	if err = l.carriedOut(ctx, c.ID); err == nil {
		client, err = l.agent(c.Node)
	}
	if err == nil {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
		defer cancel()
		found, err = wire.Call[training.Findings](ctx, client, http.MethodPost, "/survey/"+c.ID, s)
	}
	if err != nil && wire.StatusOf(err) != http.StatusInternalServerError && !errors.As(err, new(rollout.Failure)) {
		err = fmt.Errorf("%w: %w", app.ErrUnreachable, err)
	}
	return found, err
}
