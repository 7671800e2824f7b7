package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"yoq/internal/container"
	"yoq/internal/inroot"
	"yoq/internal/lock"
	"yoq/internal/mountns"
	"yoq/internal/state"
	"yoq/runtime"
	"yoq/storage"
)

// VolumeLocation is where a volume's files are: a directory, or an NFS export.
func (e *Engine) VolumeLocation(v state.Volume) string {
	if v.Spec.Driver == storage.Local {
		return e.VolumePath(v.Name)
	}
	return v.Spec.Location()
}

// CheckVolume reports what would keep such a volume from being mounted, as far
// as that can be told in a few seconds and with no effect.
func (e *Engine) CheckVolume(spec storage.Spec) error {
	if err := e.guardVolume(spec.Normal()); err != nil {
		return err
	}
	return spec.Check(context.Background())
}

// guardVolume applies the rules for bind mounts to a directory that may have yet to be made.
func (e *Engine) guardVolume(spec storage.Spec) error {
	if err := spec.Validate(); err != nil || spec.Driver != storage.Host {
		return err
	}
	_, err := e.resolveVolumeDir(spec.Path)
	return err
}

func (e *Engine) resolveVolumeDir(dir string) (string, error) {
	existing, rest := dir, ""
	resolved, err := filepath.EvalSymlinks(existing)
	for errors.Is(err, fs.ErrNotExist) {
		existing, rest = filepath.Dir(existing), filepath.Join(filepath.Base(existing), rest)
		resolved, err = filepath.EvalSymlinks(existing)
	}
	if err != nil {
		return "", refusedMount(fmt.Errorf("%s cannot serve as a directory: %w; choose another path", dir, err))
	}
	resolved = filepath.Join(resolved, rest)
	if e.isSensitive(resolved) {
		return "", refusedMount(fmt.Errorf("refusing to keep a volume in the host's %s; "+
			"choose another path, or use -v with --allow-sensitive-mount", resolved))
	}
	return resolved, nil
}

// DefineVolume makes a volume, or leaves an equal one as it is. It takes a
// changed spec, from each container's next start on, unless that would hide files.
func (e *Engine) DefineVolume(ctx context.Context, name string, spec storage.Spec, labels map[string]string) error {
	spec = spec.Normal()
	if err := errors.Join(container.CheckVolumeName(name), e.guardVolume(spec)); err != nil {
		return err
	}
	held, err := e.run.Locks().Take(lock.Number("volume", e.VolumePath(name)))
	if err != nil {
		return err
	}
	defer held.Close()
	old, err := e.db.Volume(ctx, name)
	switch {
	case errors.Is(err, state.ErrNotFound):
		err = nil
	case err != nil || old.Spec == spec:
		return err
	case old.Spec.Location() != spec.Location() && e.holdsFiles(ctx, old):
		remedy := "`yoq volume rm " + name + "` forgets the old place and leaves its files"
		if old.Spec.Driver == storage.Local {
			remedy = "copy them out, since `yoq volume rm " + name + "` deletes them, or choose another name"
		}
		return fmt.Errorf("volume %s has files in %s, which its new definition would hide; %s", name, e.VolumeLocation(old), remedy)
	}

	switch spec.Driver {
	case storage.Local:
		err = os.MkdirAll(e.VolumePath(name), 0o755)
	case storage.Host:
		_, err = spec.Open(ctx)
	}
	if err != nil {
		return err
	}
	return e.db.PutVolume(ctx, state.Volume{Name: name, Spec: spec, Labels: labels})
}

// holdsFiles errs towards yes, unless the place itself cannot be had: a wrong
// server or path must be open to correction.
func (e *Engine) holdsFiles(ctx context.Context, v state.Volume) bool {
	source := storage.Source{Dir: e.VolumeLocation(v)}
	var err error
	if v.Spec.Driver == storage.NFS || v.Spec.Driver == storage.Parallel {
		if source, err = v.Spec.Open(ctx); err != nil {
			return ctx.Err() != nil
		}
		defer source.Close()
	}
	var dir *os.File
	if source.Mount != nil {
		dir, err = inroot.Reopen(source.Mount)
	} else {
		dir, err = os.Open(source.Dir)
	}
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist)
	}
	defer dir.Close()
	return !isEmpty(dir)
}

// volumeMount makes a volume ready, as its driver has it.
func (l *launch) volumeMount(ctx context.Context, m container.Mount, root *os.File) (specs.Mount, error) {
	v, err := l.db.Volume(ctx, m.Source)
	if err != nil {
		return specs.Mount{}, err
	}
	if v.Spec.Driver == storage.Local {
		return bind(l.VolumePath(v.Name), m.Target, m.ReadOnly), l.prepareVolume(ctx, m, root)
	}
	if err := l.guardVolume(v.Spec); err != nil {
		return specs.Mount{}, err
	}
	source, err := v.Spec.Open(ctx)
	if err != nil {
		return specs.Mount{}, &runtime.StartError{Failure: runtime.FailedMount, Err: err}
	}
	defer source.Close()

	var mount specs.Mount
	if source.Mount != nil {
		m.Source, err = l.stageMount(source.Mount)
		mount = bind(m.Source, m.Target, m.ReadOnly)
	} else if m.Source, err = l.resolveVolumeDir(source.Dir); err == nil {
		mount = l.bindFromHost(m)
	}
	mount.Options = append(mount.Options, source.Limits...)
	return mount, err
}

// stagingDir makes a directory to mount on in the container's namespace, which
// it also opens. The host sees the directory empty, and the container does not
// see it once it has entered its root. So only what is bound from there lasts.
func (l *launch) stagingDir(prefix string) (dir string, ns *os.File, err error) {
	if dir, err = os.MkdirTemp(l.run.Container(l.id), prefix+"."); err != nil {
		return "", nil, err
	}
	ns, err = l.process.Open("ns/mnt")
	return dir, ns, err
}

// stageMount gives a detached mount a path that the spec can name.
func (l *launch) stageMount(mount *os.File) (string, error) {
	dir, ns, err := l.stagingDir("volume")
	if err != nil {
		return "", err
	}
	defer ns.Close()
	return dir, mountns.Do(ns, func() error {
		return os.NewSyscallError("move_mount", unix.MoveMount(int(mount.Fd()), "", unix.AT_FDCWD, dir, unix.MOVE_MOUNT_F_EMPTY_PATH))
	})
}
