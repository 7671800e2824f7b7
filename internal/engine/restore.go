package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"yoq/internal/crash"
	"yoq/internal/secret"
	"yoq/internal/state"
	"yoq/runtime"
	"yoq/storage"
)

// Mismatch is how a restored database differs from the files of this machine.
type Mismatch struct {
	// Stopped are the containers that were running, and Blank those whose writable layer is not here.
	Stopped, Blank []string
	// Images and Volumes have rows and no content. An image is NAME@DIGEST, or only a digest.
	Images, Volumes []string
	// ForgottenContainers and ForgottenVolumes may have files, and no longer have rows.
	ForgottenContainers, ForgottenVolumes []string
}

// Restore makes a private copy of a database the state directory's own, and
// with it key, unless that is nil. Nothing may be running, and nothing is started.
//
// keep is called when the old database and key can no longer change. Up to the
// one transaction that follows it, a failure or a kill changes nothing.
func (e *Engine) Restore(ctx context.Context, from *state.DB, key *secret.Key, keep func() error) (Mismatch, error) {
	if err := e.checkIdle(ctx); err != nil {
		return Mismatch{}, err
	}
	here, err := e.db.Containers(ctx)
	if err != nil {
		return Mismatch{}, err
	}
	// Nobody may act on a row, or seal with a key, that they read before the change.
	var locks []int64
	for _, c := range here {
		locks = append(locks, containerLock(c.ID))
	}
	for _, n := range append(locks, e.filesLock(), e.keyLock()) {
		held, err := e.run.Locks().Take(n)
		if err != nil {
			return Mismatch{}, err
		}
		defer held.Close()
	}
	var m Mismatch
	if err := errors.Join(e.settleKey(ctx), e.fitContainers(ctx, from, here, &m), fitApps(ctx, from),
		e.fitImages(ctx, from, &m), e.fitVolumes(ctx, from, &m)); err != nil {
		return Mismatch{}, err
	}
	defer e.Announce()
	err = e.db.Replace(ctx, from, func() error {
		if err := e.checkIdle(ctx); err != nil {
			return err
		}
		if err := keep(); err != nil {
			return err
		}
		crash.Point("restore.kept")
		if key != nil {
			if err := key.Write(e.nextKeyFile()); err != nil {
				return err
			}
		}
		crash.Point("restore.key")
		return nil
	})
	crash.Point("restore.replaced")
	if keyErr := e.settleKey(context.WithoutCancel(ctx)); err == nil && keyErr != nil {
		return m, fmt.Errorf("%w: %w; the next command tries again", ErrKeyPending, keyErr)
	}
	return m, err
}

func (e *Engine) checkIdle(ctx context.Context) error {
	containers, err := e.db.Containers(ctx)
	if err != nil {
		return err
	}
	var running []string
	for _, c := range containers {
		if c.Unfinished() || backingOff(c) {
			running = append(running, c.Name)
		}
	}
	if len(running) > 0 {
		return fmt.Errorf("a restore would lose track of running containers; first run `yoq stop %s`", strings.Join(running, " "))
	}
	working, err := e.db.WorkingApps(ctx)
	if len(working) > 0 {
		return fmt.Errorf("app %s is rolling out; first run `yoq rollout cancel --app %[1]s`", working[0])
	}
	return err
}

// fitContainers stops them all. One that a restart policy started might take an empty volume for a new one.
func (e *Engine) fitContainers(ctx context.Context, from *state.DB, here []state.Container, m *Mismatch) error {
	theirs, errs := from.Containers(ctx)
	for _, c := range slices.Backward(theirs) {
		leaving := c.Desired == state.Removed || c.Config.AutoRemove && c.Desired != state.Created
		if _, err := os.Lstat(e.containerDir(c.ID)); err != nil && !c.Started.IsZero() && !leaving {
			m.Blank = append(m.Blank, c.Name)
		}
		if c.Desired == state.Running {
			c.Desired = state.Stopped
			if !leaving {
				m.Stopped = append(m.Stopped, c.Name)
			}
		}
		if i := slices.IndexFunc(here, func(h state.Container) bool { return h.ID == c.ID }); i >= 0 {
			c = here[i] // It knows of later runs.
		} else if c.Unfinished() {
			c.Finished, c.ExitCode = time.Now(), runtime.UnknownExit
		}
		errs = errors.Join(errs, from.UpdateContainer(ctx, c))
	}
	for _, h := range here {
		if !slices.ContainsFunc(theirs, func(c state.Container) bool { return c.ID == h.ID }) {
			m.ForgottenContainers = append(m.ForgottenContainers, h.Name)
		}
	}
	return errs
}

// fitApps gives up their rollouts, and leaves the monitor nothing to do until `up` or `boot`.
func fitApps(ctx context.Context, from *state.DB) error {
	apps, errs := from.Apps(ctx)
	for _, app := range apps {
		errs = errors.Join(errs, from.DisableApp(ctx, app.Name),
			from.UpdateApp(ctx, app.Name, func(a *state.App) { a.Enabled, a.Monitored = app.Enabled, false }))
	}
	return errs
}

// fitImages keeps names that have no content, which count again once that is
// pulled. What only the old database needs stays, untagged, until it is pruned.
func (e *Engine) fitImages(ctx context.Context, from *state.DB, m *Mismatch) error {
	ours, oursErr := e.db.ImagesInUse(ctx)
	theirs, theirsErr := from.ImagesInUse(ctx)
	names, namesErr := from.ImageNames(ctx)
	errs := errors.Join(oursErr, theirsErr, namesErr)
	for _, digest := range theirs {
		if e.hasImage(digest) {
			continue
		}
		if i := slices.IndexFunc(names, func(n state.ImageName) bool { return n.Digest == digest && !n.Untagged() }); i >= 0 {
			name, _, _ := strings.Cut(names[i].Name, "@")
			digest = name + "@" + digest
		}
		m.Images = append(m.Images, digest)
	}
	slices.Sort(m.Images)
	for _, digest := range ours {
		if !slices.Contains(theirs, digest) && e.hasImage(digest) {
			errs = errors.Join(errs, from.NameImage(ctx, digest, digest))
		}
	}
	return errs
}

func (e *Engine) fitVolumes(ctx context.Context, from *state.DB, m *Mismatch) error {
	ours, oursErr := e.db.Volumes(ctx)
	theirs, theirsErr := from.Volumes(ctx)
	for _, v := range theirs {
		if _, err := os.Lstat(e.VolumePath(v.Name)); errors.Is(err, fs.ErrNotExist) && v.Spec.Driver == storage.Local {
			m.Volumes = append(m.Volumes, v.Name)
		}
	}
	for _, v := range ours {
		if !slices.ContainsFunc(theirs, func(t state.Volume) bool { return t.Name == v.Name }) {
			m.ForgottenVolumes = append(m.ForgottenVolumes, v.Name)
		}
	}
	return cmp.Or(oursErr, theirsErr)
}
