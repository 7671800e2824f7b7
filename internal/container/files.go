package container

import (
	"errors"
	"fmt"
	"path"
	"strings"
	"unicode/utf8"
)

const maxFileSize = 1 << 20

// File is text that a container finds at Target. A zero Mode is 0444.
type File struct {
	Target  string `json:"target"`
	Content string `json:"content"`
	UID     uint32 `json:"uid,omitempty"`
	GID     uint32 `json:"gid,omitempty"`
	Mode    uint32 `json:"mode,omitempty"`
}

func (f File) validate() error {
	switch {
	case len(f.Content) > maxFileSize:
		return fmt.Errorf("the file for %s is larger than 1 MiB; mount it instead", f.Target)
	case !utf8.ValidString(f.Content): // JSON would store it changed.
		return fmt.Errorf("the file for %s is not UTF-8; convert it, or mount it instead", f.Target)
	}
	return checkFile(f.Target, f.Mode)
}

func checkFile(target string, mode uint32) error {
	switch {
	case !path.IsAbs(target) || path.Clean(target) != target || strings.ContainsRune(target, 0) || !utf8.ValidString(target):
		return fmt.Errorf("bad target %q; give a file's absolute path, with no . or .. in it", target)
	case mode > 0o777:
		return fmt.Errorf("bad mode %#o for %s; give only permission bits, such as 0400", mode, target)
	}
	return nil
}

// FileTargets lists where the container has a file, secret or not.
func (c Config) FileTargets() (targets []string) {
	for _, s := range c.Secrets {
		if s.Env == "" {
			targets = append(targets, s.Target)
		}
	}
	for _, f := range c.Files {
		targets = append(targets, f.Target)
	}
	for _, f := range c.Configs {
		targets = append(targets, f.Target)
	}
	if c.Peer != NoPeer {
		targets = append(targets, IdentityFile, AuthorityFile)
	}
	return targets
}

// validateFiles refuses secrets and files that are malformed, or in each other's or a mount's way.
func (c Config) validateFiles() (errs error) {
	variables, files := map[string]bool{}, map[string]bool{}
	for _, s := range c.Secrets {
		errs = errors.Join(errs, s.validate())
		if s.Env != "" && variables[s.Env] {
			return fmt.Errorf("two secrets are to be the variable %s; drop one", s.Env)
		}
		variables[s.Env] = true
	}
	for _, f := range c.Files {
		errs = errors.Join(errs, f.validate())
	}
	for _, f := range c.Configs {
		errs = errors.Join(errs, f.validate())
	}
	targets := c.FileTargets()
	if errs != nil || len(targets) == 0 {
		return errs
	}
	for _, target := range targets {
		files[target] = true
	}
	for _, m := range c.Mounts {
		targets = append(targets, m.Target)
	}
	seen := map[string]bool{}
	for _, target := range targets {
		if seen[target] {
			return fmt.Errorf("two secrets, files or mounts have the target %s; drop one", target)
		}
		seen[target] = true
		for dir := path.Dir(target); len(dir) > 1; dir = path.Dir(dir) {
			if files[dir] {
				return fmt.Errorf("the target %s is inside the file %s; choose another", target, dir)
			}
		}
	}
	return nil
}
