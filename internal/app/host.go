package app

import (
	"context"
	"errors"
	"os"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/engine"
	"yoq/internal/state"
	"yoq/internal/wait"
)

// Host is the [Site] of one engine.
type Host struct{ *engine.Engine }

// Pin pulls the image if need be.
func (h Host) Pin(ctx context.Context, req engine.Request) (image.Digest, v1.Config, error) {
	img, err := h.ImageFor(ctx, req)
	if err != nil {
		return image.Digest{}, v1.Config{}, err
	}
	return img.Digest, img.Config.Config, nil
}

// Launch implements [Site].
func (h Host) Launch(ctx context.Context, r Replica, start bool) (string, error) {
	if !start {
		return h.Create(ctx, r.Request)
	}
	a, err := h.Run(ctx, r.Request, engine.Console{})
	if err != nil {
		return "", err
	}
	defer a.Close()
	return a.ID, nil
}

// DrainAndStop implements [Site].
func (h Host) DrainAndStop(ctx context.Context, c engine.Container, limit time.Duration) error {
	if isUp(c) && c.Addr.IsValid() && limit > 0 {
		_ = h.Drain(ctx, c.ID, true) // It may have just ended.
		New(h.Engine, nil).refreshRoutes(ctx)
		// Twice, for a handshake that was on its way.
		for quiet, began := 0, time.Now(); quiet < 2 && time.Since(began) < limit; quiet++ {
			if err := wait.For(ctx, glance+time.Since(began)/20); err != nil {
				return err
			}
			if h.Clients(c) > 0 {
				quiet = -1
			}
		}
	}
	return h.Halt(ctx, c.ID, nil)
}

// Discard implements [Site].
func (h Host) Discard(ctx context.Context, c engine.Container) error {
	if err := h.Remove(ctx, c.ID, engine.RemoveOptions{Force: true, Volumes: c.Config.Role.Kind != container.Service}); err != nil {
		return state.IgnoreGone(err)
	}
	for _, mount := range c.Config.Mounts {
		if !mount.Anonymous {
			continue
		}
		if files, err := os.ReadDir(h.VolumePath(mount.Source)); err == nil && len(files) == 0 {
			_ = h.RemoveVolume(ctx, mount.Source) // Its successor may have it.
		}
	}
	return nil
}

// RemoveVolumes implements [Site].
func (h Host) RemoveVolumes(ctx context.Context, app string, observer Observer) error {
	volumes, errs := h.Volumes(ctx)
	for _, v := range volumes {
		if v.Labels[container.AppLabel] != app {
			continue
		}
		switch err := h.RemoveVolume(ctx, v.Name); {
		case errors.Is(err, state.ErrInUse):
			observer.Warn(err.Error())
		case err == nil:
			observer.Say("volume "+v.Name, "removed")
		default:
			errs = errors.Join(errs, state.IgnoreGone(err))
		}
	}
	return errs
}

// Listening implements [Site].
func (Host) Listening(_ context.Context, c engine.Container) map[uint16]bool { return c.Listening() }

// Measure implements [Site].
func (h Host) Measure(ctx context.Context, containers []engine.Container, interval time.Duration) ([]engine.Sample, error) {
	samples, err := engine.Measure(ctx, containers, interval)
	h.ReadGPUs(containers, samples)
	return samples, err
}
