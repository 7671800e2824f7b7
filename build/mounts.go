package build

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"

	"yoq/build/internal/changes"
	"yoq/build/internal/inputs"
	"yoq/internal/inroot/tartree"
	"yoq/internal/tree"
)

// Mount is something that a [Command] sees, and that is no part of its layer.
// With neither Source nor Secret it is a tmpfs.
type Mount struct {
	Target   string
	ReadOnly bool
	// Source is a path on the host.
	Source string
	// Secret is a file that must not be written to a disk.
	Secret *SecretFile
	// Size bounds a tmpfs, unless it is zero.
	Size int64
}

// SecretFile is the content and attributes of a mounted secret.
type SecretFile struct {
	Content  []byte
	Mode     fs.FileMode
	UID, GID int
}

func valueOr(p *uint64, fallback uint64) uint64 {
	if p == nil {
		return fallback
	}
	return *p
}

// attributesOf returns the mode and owner that a mount asks for.
func attributesOf(m *instructions.Mount, mode uint64) (_ fs.FileMode, uid, gid int) {
	return fs.FileMode(valueOr(m.Mode, mode)).Perm(), int(valueOr(m.UID, 0)), int(valueOr(m.GID, 0))
}

func setAttributes(name string, m *instructions.Mount, mode uint64) error {
	bits, uid, gid := attributesOf(m, mode)
	return errors.Join(os.Chown(name, uid, gid), os.Chmod(name, bits))
}

func (r *running) addMounts(ctx context.Context, mounts []*instructions.Mount) error {
	// Caches are locked in the order of their ids, so two steps cannot deadlock.
	mounts = slices.Clone(mounts)
	slices.SortStableFunc(mounts, func(a, b *instructions.Mount) int { return strings.Compare(r.cacheID(a), r.cacheID(b)) })
	for i, m := range mounts {
		if m.Target == "" && m.Type != instructions.MountTypeSecret && m.Type != instructions.MountTypeSSH {
			return fmt.Errorf("the %s mount has no target; add target=PATH", m.Type)
		}
		mode, uid, gid := attributesOf(m, 0)
		options := fmt.Sprint(m.ReadOnly, m.SizeLimit, m.Mode != nil, mode, uid, gid)
		r.dependOn(fmt.Sprint("mount ", i+1), string(m.Type), m.Target, m.CacheID, options)
		var err error
		switch m.Type {
		case instructions.MountTypeBind:
			err = r.addBind(ctx, m)
		case instructions.MountTypeCache:
			err = r.addCache(ctx, m)
		case instructions.MountTypeSecret:
			err = r.addSecret(m)
		case instructions.MountTypeSSH:
			err = r.addAgent(m)
		case instructions.MountTypeTmpfs:
			r.Mounts = append(r.Mounts, Mount{Target: r.absolute(m.Target), ReadOnly: m.ReadOnly, Size: m.SizeLimit})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// mountLater mounts what fill makes in a new directory, if the command is run.
func (r *running) mountLater(target string, readOnly bool, fill func(dir string) (source string, err error)) {
	r.prepare = append(r.prepare, func() error {
		dir, err := r.scratch.newDir()
		if err != nil {
			return err
		}
		source, err := fill(dir)
		r.Mounts = append(r.Mounts, Mount{Target: r.absolute(target), Source: source, ReadOnly: readOnly})
		return err
	})
}

func (r *running) addScript(script string) (target string) {
	const name = "/dev/pipes/script"
	r.dependOn("the script", script)
	r.mountLater(name, true, func(dir string) (string, error) {
		return filepath.Join(dir, "script"), os.WriteFile(filepath.Join(dir, "script"), []byte(script), 0o755)
	})
	return name
}

// copyOf makes a mount's source an input. The function that it returns copies
// the source into a directory, as the entry "source".
func (r *running) copyOf(ctx context.Context, m *instructions.Mount) (func(dir string) (string, error), error) {
	from, err := r.treeNamed(ctx, m.From)
	if err != nil {
		return nil, err
	}
	n, err := from.Find(path.Join("/", m.Source))
	if n == nil {
		return nil, cmp.Or(err, notFound(from, m.Source))
	}
	const top = "/source"
	set := changes.New(tree.Layers())
	if n.IsDir() {
		err = set.CloneDir(from, n, top)
	} else {
		err = set.CopyFile(changes.Copy{From: from}, n, top)
	}
	var files inputs.List
	if err == nil {
		files, err = set.Seal(ctx)
	}
	for _, item := range files {
		item.Name = r.absolute(m.Target) + strings.TrimPrefix(item.Name, top) + " (mounted)"
		r.inputs = append(r.inputs, item)
	}
	return func(dir string) (string, error) {
		return dir + top, tartree.Pipe(
			func(w io.Writer) error { return set.Write(ctx, w, r.epoch) },
			func(packed io.Reader) error { return extract(ctx, packed, dir) })
	}, err
}

// addBind mounts a copy, so .dockerignore holds, root owns it, and writes are dropped.
func (r *running) addBind(ctx context.Context, m *instructions.Mount) error {
	fill, err := r.copyOf(ctx, m)
	r.mountLater(m.Target, m.ReadOnly, fill)
	return err
}

// addSecret makes whether there is a secret an input, but not its value.
func (r *running) addSecret(m *instructions.Mount) error {
	id := cmp.Or(m.Source, m.CacheID, path.Base(m.Target))
	value, given := r.Secrets[id]
	variable := ""
	if m.Env != nil {
		variable = cmp.Or(*m.Env, path.Base(id))
	}
	r.dependOn("the secret "+id, fmt.Sprint(given), variable)
	switch {
	case !given && m.Required:
		return fmt.Errorf("the secret %s is required; give it with --secret id=%[1]s,src=FILE", id)
	case !given:
		return nil
	case variable != "" && bytes.IndexByte(value, 0) >= 0:
		return fmt.Errorf("the secret %s holds a NUL byte, which a variable cannot; save it as UTF-8, or mount it as a file", id)
	case variable != "":
		r.Env = append(r.Env, variable+"="+string(value))
		if m.Target == "" {
			return nil
		}
	}
	file := &SecretFile{Content: value}
	file.Mode, file.UID, file.GID = attributesOf(m, 0o400)
	r.Mounts = append(r.Mounts, Mount{Target: r.absolute(cmp.Or(m.Target, "/run/secrets/"+path.Base(id))), ReadOnly: true, Secret: file})
	return nil
}
