package engine

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"yoq/internal/atomicfile"
	"yoq/internal/container"
	"yoq/internal/handout"
	"yoq/internal/inroot"
)

// handoutRecord, in a run directory, says where the container has its tmpfs.
type handoutRecord struct {
	Dir    string `json:"dir"`
	Device uint64 `json:"device"`
	// Versions are those of its configs that the program knows of, by target.
	Versions map[string]int `json:"versions,omitempty"`
}

const handoutVersion = 1

func (e *Engine) handoutRecordOf(id string) string {
	return filepath.Join(e.run.Container(id), "handout.json")
}

// filesOf returns what a container's secrets, files and configs hold now, and the configs' versions by target.
func (e *Engine) filesOf(ctx context.Context, config container.Config) (files []handout.File, versions map[string]int, err error) {
	if files, err = e.identityFiles(ctx, config); err != nil {
		return nil, nil, err
	}
	for _, s := range config.Secrets {
		if s.Env != "" {
			continue
		}
		value, err := e.Secret(ctx, s.Name)
		if err != nil {
			return nil, nil, err
		}
		files = append(files, handout.File{Target: s.Target, Content: value, UID: s.UID, GID: s.GID, Mode: s.Mode})
	}
	for _, f := range config.Files {
		files = append(files, handout.File{Target: f.Target, Content: []byte(f.Content), UID: f.UID, GID: f.GID, Mode: f.Mode})
	}
	versions = map[string]int{}
	for _, f := range config.Configs {
		stored, err := e.db.Config(ctx, f.ConfigRef)
		if err != nil {
			return nil, nil, err
		}
		versions[f.Target] = stored.Version
		files = append(files, handout.File{Target: f.Target, Content: stored.Content, UID: f.UID, GID: f.GID, Mode: f.Mode})
	}
	if len(files) == 0 {
		return nil, nil, nil
	}
	return files, versions, mapOwners(files, config.KeepID)
}

// mapOwners gives files our numbers for their owners, and the default mode.
func mapOwners(files []handout.File, keepID bool) error {
	uids, gids, err := idMappings(keepID)
	if err != nil {
		return err
	}
	for i, f := range files {
		uid, hasUID := ownID(uids, f.UID)
		gid, hasGID := ownID(gids, f.GID)
		if !hasUID || !hasGID {
			return fmt.Errorf("the owner %d:%d of %s is not mapped; give yourself a wider range in /etc/subuid and /etc/subgid", f.UID, f.GID, f.Target)
		}
		if err := checkTarget(f.Target); err != nil {
			return err
		}
		files[i].UID, files[i].GID, files[i].Mode = uid, gid, cmp.Or(f.Mode, 0o444)
	}
	return nil
}

// checkHandout refuses secrets and files that a launch would.
func (e *Engine) checkHandout(ctx context.Context, config container.Config) error {
	if _, err := e.secretEnv(ctx, config.Secrets); err != nil {
		return err
	}
	_, _, err := e.filesOf(ctx, config)
	return err
}

// handOut adds the secrets and files to the spec. It must follow the user's
// mounts, since a target may lie in one.
func (l *launch) handOut(ctx context.Context) (err error) {
	if len(l.config.Secrets)+len(l.config.FileTargets()) == 0 {
		return nil
	}
	// Shared until the program runs, so that a change either precedes the files or finds them.
	if l.filesHeld, err = l.run.Locks().Share(l.filesLock()); err != nil {
		return err
	}
	env, err := l.secretEnv(ctx, l.config.Secrets)
	if err != nil {
		return err
	}
	l.spec.Process.Env = container.MergeEnv(l.spec.Process.Env, env)
	files, versions, err := l.filesOf(ctx, l.config)
	if err != nil || len(files) == 0 {
		return err
	}
	return l.mountFiles(files, versions)
}

func (l *launch) releaseFiles() {
	if l.filesHeld != nil {
		_ = l.filesHeld.Close()
	}
}

func (l *launch) mountFiles(files []handout.File, versions map[string]int) error {
	source, ns, err := l.stagingDir("handout")
	if err != nil {
		return err
	}
	defer ns.Close()
	tmpfs, err := handout.Create(ns, source)
	if err != nil {
		return err
	}
	defer tmpfs.Close()

	// In /dev the mount point is in no layer, and has no parent that could be renamed.
	record := handoutRecord{Dir: "/dev/.yoq", Device: tmpfs.Device, Versions: versions}
	if slices.ContainsFunc(l.config.Mounts, func(m container.Mount) bool { return m.Target == "/dev" }) {
		record.Dir = "/.yoq"
	}
	mount := func(source, target string, options ...string) {
		l.spec.Mounts = append(l.spec.Mounts, specs.Mount{Source: source, Destination: target, Options: append(options, "bind", "ro")})
	}
	mount(source, record.Dir, "x-exact-target")
	whole := ownsSecretsDir(l.config)
	if whole {
		mount(handout.FilePath(source, container.SecretsDir), container.SecretsDir)
	}
	for _, f := range files {
		if err := tmpfs.Put(f); err != nil {
			return err
		}
		if whole && inroot.Within(container.SecretsDir, f.Target) {
			continue
		}
		if err := tmpfs.Link(f.Target, record.Dir); err != nil {
			return err
		}
		mount(handout.LinkPath(source, f.Target), f.Target, "x-nofollow")
	}
	return atomicfile.Write(l.handoutRecordOf(l.id), handoutVersion, record)
}

// ownsSecretsDir reports whether the tmpfs can supply /run/secrets as a whole,
// with plain files. It cannot if anything else goes there, as through /var/run.
func ownsSecretsDir(config container.Config) bool {
	inside := func(target string) bool { return strings.HasPrefix(target, container.SecretsDir+"/") }
	others := config.FileTargets()
	if !slices.ContainsFunc(others, inside) {
		return false
	}
	others = slices.DeleteFunc(others, inside)
	for _, m := range config.Mounts {
		others = append(others, m.Target)
	}
	return !slices.ContainsFunc(others, func(target string) bool {
		return inroot.Within(container.SecretsDir, strings.TrimPrefix(target, "/var"))
	})
}
