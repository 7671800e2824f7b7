package engine

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"yoq/internal/container"
	"yoq/internal/inroot"
	"yoq/internal/rundir"
	"yoq/runtime"
)

func refusedMount(err error) error { return &runtime.StartError{Failure: runtime.FailedBind, Err: err} }

// isSystemPath matches the directories themselves, so /etc/nginx or a project
// under /root is fine; but all of /proc and /sys.
func isSystemPath(path string) bool {
	return path == "/" || path == "/etc" || path == "/root" || inroot.Within("/proc", path) || inroot.Within("/sys", path)
}

func checkTarget(target string) error {
	if isSystemPath(target) {
		return refusedMount(fmt.Errorf("refusing to mount on %s, which the container's confinement or accounts depend on; "+
			"choose another target", target))
	}
	return nil
}

// checkMounts returns the mounts with their host paths resolved, parents first.
func (e *Engine) checkMounts(mounts []container.Mount) ([]container.Mount, error) {
	mounts = slices.Clone(mounts)
	for i, m := range mounts {
		if err := checkTarget(m.Target); err != nil {
			return nil, err
		}
		if m.Type != container.BindMount {
			continue
		}
		source, err := filepath.EvalSymlinks(m.Source)
		if err != nil {
			return nil, refusedMount(fmt.Errorf("mount source %s: %w; create it first", m.Source, err))
		}
		if !m.Sensitive && e.isSensitive(source) {
			return nil, refusedMount(fmt.Errorf("refusing to mount the host's %s; "+
				"mount only the part you need, or pass --allow-sensitive-mount", source))
		}
		mounts[i].Source = source
	}
	slices.SortStableFunc(mounts, func(a, b container.Mount) int { return strings.Compare(a.Target, b.Target) })
	return mounts, nil
}

func (e *Engine) isSensitive(source string) bool {
	return isSystemPath(source) || source == "/dev" || source == "/boot" || inroot.Within(e.home, source) || inroot.Within(string(e.run), source)
}

// addMounts adds /tmp, the network's files and the user's mounts to the spec.
func (l *launch) addMounts(ctx context.Context, root *os.File) error {
	asked, err := l.checkMounts(l.config.Mounts)
	if err != nil {
		return err
	}
	mounts := l.spec.Mounts
	if tmp, ok := l.tmpMount(root); ok && !l.buildStep { // A step may link and rename out of /tmp.
		mounts = append(mounts, tmp)
	}
	for _, name := range networkFiles {
		mounts = append(mounts, bind(l.networkFile(name), "/etc/"+name, l.config.ReadOnly))
	}
	mounts = slices.DeleteFunc(mounts, func(m specs.Mount) bool {
		return slices.ContainsFunc(asked, func(a container.Mount) bool { return inroot.Within(a.Target, m.Destination) })
	})

	for _, m := range asked {
		switch m.Type {
		case container.TmpfsMount:
			options := []string{"nosuid", "nodev", "noexec"}
			if m.ReadOnly {
				options = append(options, "ro")
			}
			mounts = append(mounts, specs.Mount{Destination: m.Target, Type: "tmpfs", Options: append(options, m.Options...)})
		case container.VolumeMount:
			mount, err := l.volumeMount(ctx, m, root)
			if err != nil {
				return fmt.Errorf("volume %s: %w", m.Source, err)
			}
			mounts = append(mounts, mount)
		case container.BindMount:
			mounts = append(mounts, l.bindFromHost(m))
		}
	}
	l.spec.Mounts = mounts
	return nil
}

func bind(source, target string, readOnly bool) specs.Mount {
	m := specs.Mount{Source: source, Destination: target, Options: []string{"rbind", "nodev"}}
	if readOnly {
		m.Options = append(m.Options, "ro")
	}
	return m
}

func (l *launch) bindFromHost(m container.Mount) specs.Mount {
	mount := bind(m.Source, m.Target, m.ReadOnly)
	// A device that was named is meant. One that lies in some tree is not.
	if info, err := os.Stat(m.Source); err == nil && info.Mode()&os.ModeDevice != 0 || inroot.Within("/dev", m.Source) {
		mount.Options = append(mount.Options, "dev")
	}
	if !m.Sensitive && l.shieldOwnFiles(m) {
		// A symlink could put the mount where the shields do not find it.
		mount.Options = append(mount.Options, "x-exact-target")
	}
	return mount
}

// shieldOwnFiles keeps a mount of, say, a home directory from bringing yoq's
// state, sockets or binary within the container's reach.
func (l *launch) shieldOwnFiles(m container.Mount) (needed bool) {
	seenAt := func(path string) string { return filepath.Join(m.Target, strings.TrimPrefix(path, m.Source)) }
	linux := l.spec.Linux
	for _, dir := range []string{l.home, string(l.run)} {
		if inroot.Within(m.Source, dir) {
			linux.MaskedPaths = append(slices.Clip(linux.MaskedPaths), seenAt(dir))
			needed = true
		}
	}
	if binary := rundir.Executable(); inroot.Within(m.Source, binary) {
		linux.ReadonlyPaths = append(slices.Clip(linux.ReadonlyPaths), seenAt(binary))
		needed = true
	}
	return needed
}

// tmpMount makes /tmp a mount on which set-id bits and devices do nothing. Its
// files stay in the writable layer, since Docker users expect to find the
// image's there, to copy them out afterwards, and not to pay for them in memory.
// Only under a read-only root is it a tmpfs.
func (l *launch) tmpMount(root *os.File) (specs.Mount, bool) {
	tmp, err := inroot.Open(root, "/tmp", unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW)
	if err != nil {
		return specs.Mount{}, false // The image has made it something else.
	}
	_ = tmp.Close()
	if l.config.ReadOnly {
		return specs.Mount{Destination: "/tmp", Type: "tmpfs", Options: []string{"nosuid", "nodev", "mode=1777"}}, true
	}
	return specs.Mount{Destination: "/tmp", Source: filepath.Join(l.spec.Root.Path, "tmp"), Options: []string{"bind", "nosuid", "nodev"}}, true
}
