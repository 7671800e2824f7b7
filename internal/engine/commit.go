package engine

import (
	"context"
	"errors"
	"io"
	"maps"
	"os"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/crash"
	"yoq/internal/state"
)

// CommitOptions adjust [Engine.Commit].
type CommitOptions struct {
	Name            string // may be empty
	Author, Message string
	// Pause freezes a running container meanwhile, where it has a cgroup.
	Pause bool
}

// Commit makes an image of a container's files and settings.
func (e *Engine) Commit(ctx context.Context, ref string, options CommitOptions) (img *image.Image, err error) {
	var name *image.Reference
	if options.Name != "" {
		if name, err = parseTag(options.Name); err != nil {
			return nil, err
		}
	}
	lease, err := e.store.Lease()
	if err != nil {
		return nil, err
	}
	defer lease.Close()
	if img, err = e.commit(ctx, lease, ref, options, nil); err != nil {
		return nil, err
	}
	return img, e.nameImage(ctx, name, img.Digest)
}

// Export writes an archive of a container's image with its changes, and one more label.
func (e *Engine) Export(ctx context.Context, id, label, value string, w io.Writer) error {
	lease, err := e.store.Lease()
	if err != nil {
		return err
	}
	defer lease.Close()
	img, err := e.commit(ctx, lease, id, CommitOptions{Pause: true}, map[string]string{label: value})
	if err != nil {
		return err
	}
	return lease.Save(ctx, w, []image.Named{{Digest: img.Digest}}, image.OCIArchive)
}

// commit gives the image labels beside the container's.
func (e *Engine) commit(
	ctx context.Context, lease *image.Lease, ref string, options CommitOptions, labels map[string]string,
) (img *image.Image, err error) {
	err = e.lockedRef(ctx, ref, func(c *state.Container) (err error) {
		if len(labels) > 0 && c.Config.Labels == nil {
			c.Config.Labels = map[string]string{}
		}
		maps.Copy(c.Config.Labels, labels)
		if run, notRunning := e.runOf(*c); notRunning == nil && options.Pause && !run.Paused() {
			if err := e.pauseWhileLocked(c.ID, run); err != nil {
				return err
			}
			defer func() { err = errors.Join(err, e.thaw(c.ID, run)) }()
		}
		crash.Point("commit.paused")
		base, err := e.imageOf(*c)
		if err == nil && base == nil {
			base, err = lease.Commit(ctx, nil, c.Config.Rootfs, nil)
		}
		if err == nil {
			err = os.MkdirAll(e.upperDir(c.ID), 0o755) // It may never have run.
		}
		if err != nil {
			return err
		}
		img, err = lease.Commit(ctx, &base.Digest, e.upperDir(c.ID), func(file *v1.ConfigFile) { describeCommit(file, c.Config, options) })
		return err
	})
	return img, err
}

func describeCommit(file *v1.ConfigFile, from container.Config, options CommitOptions) {
	to := &file.Config
	to.Entrypoint, to.Cmd, to.Env, to.Labels = from.Entrypoint, from.Command, from.Env, from.Labels
	to.User, to.WorkingDir, to.StopSignal = from.User, from.WorkDir, from.StopSignal
	file.Author = options.Author
	entry := &file.History[len(file.History)-1]
	entry.Author, entry.Comment = options.Author, options.Message
}
