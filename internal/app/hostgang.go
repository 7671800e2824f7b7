package app

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/gpu"
	"yoq/internal/rollout"
	"yoq/internal/training"
)

// Assemble implements [Site]. Only GPUs are set aside on one host. What could never fit is no reason to wait.
func (h Host) Assemble(ctx context.Context, g Gang) (ids []string, err error) {
	err = h.WithGPUs(ctx, func(m gpu.Machine, uses gpu.Uses) error {
		if g.NeedsInfiniBand && len(m.Adapters) == 0 {
			return errors.New("ib_required is set, and no InfiniBand port is active; `yoq doctor` says more")
		}
		each, chosen := g.Members[0].Config.GPUs, []gpu.Device(nil)
		if each != nil {
			all := *each
			all.Count *= len(g.Members)
			if chosen, err = m.Choose(all, uses); err != nil {
				if _, never := m.Choose(all, nil); never != nil {
					return never
				}
				return rollout.Failure{Reason: rollout.PlacementFailed, Detail: err.Error()}
			}
		}
		for i, r := range g.Members {
			r.Config.Mesh = &container.Mesh{InfiniBand: len(m.Adapters) > 0}
			if each != nil {
				r.Config.GPUs = each.Pinned(gpu.UUIDs(chosen[i*each.Count:][:each.Count]))
			}
			id, err := h.Create(ctx, r.Request)
			if err != nil {
				return fmt.Errorf("%s: %w", r.Name, err)
			}
			ids = append(ids, id)
		}
		return nil
	})
	if err == nil {
		return ids, nil
	}
	return nil, cmp.Or(inParallel(ids, func(id string) error {
		return h.Remove(context.WithoutCancel(ctx), id, engine.RemoveOptions{Force: true, Volumes: true})
	}), err)
}

// SurveyFiles implements [Site].
func (h Host) SurveyFiles(ctx context.Context, c engine.Container, s training.Survey) (found training.Findings, err error) {
	if s == (training.Survey{}) {
		return found, nil
	}
	err = h.WithFiles(ctx, c.ID, func(root *os.File) (err error) {
		found, err = s.In(root)
		return err
	})
	return found, err
}
