package container

import (
	"errors"
	"fmt"
	"path"
	"strconv"
	"strings"
	"unicode/utf8"
)

// SecretsDir is where a secret's file is by default.
const SecretsDir = "/run/secrets"

const maxFileSize = 1 << 20

// Secret hands a stored secret to a container. Either Target or Env is set.
type Secret struct {
	Name   string `json:"name"`
	Target string `json:"target,omitempty"`
	Env    string `json:"env,omitempty"`
	// These are the file's. A zero Mode is 0444.
	UID  uint32 `json:"uid,omitempty"`
	GID  uint32 `json:"gid,omitempty"`
	Mode uint32 `json:"mode,omitempty"`
}

// File is text that a container finds at Target. A zero Mode is 0444.
type File struct {
	Target  string `json:"target"`
	Content string `json:"content"`
	UID     uint32 `json:"uid,omitempty"`
	GID     uint32 `json:"gid,omitempty"`
	Mode    uint32 `json:"mode,omitempty"`
}

// CheckSecretName allows one slash, since an app's own secrets are "APP/NAME".
func CheckSecretName(name string) error {
	if before, _, found := strings.Cut(name, "="); found { // What follows is likely the value.
		return fmt.Errorf("a secret's name has no \"=\", as follows %.40q; give the name alone", before)
	}
	parts := strings.Split(name, "/")
	for _, part := range parts {
		if len(parts) > 2 || part == "" || part == "." || part == ".." || len(part) > 128 || !consistsOf(part, "_.-") {
			return fmt.Errorf("bad secret name %.40q; use up to 128 letters, digits and _.-", name)
		}
	}
	return nil
}

// ParseSecret parses "NAME[,key=value...]", in which NAME may be "source=NAME".
// A relative target is in [SecretsDir].
func ParseSecret(text string) (Secret, error) {
	var s Secret
	var kind string
	for i, field := range strings.Split(text, ",") {
		var err error
		switch key, value, hasValue := strings.Cut(field, "="); {
		case i == 0 && !hasValue:
			s.Name = key
		case value == "":
			err = fmt.Errorf("%q has no value; write key=value", key)
		case key == "source":
			s.Name = value
		case key == "type":
			kind = value
		case key == "target":
			s.Target = value
		case key == "env":
			s.Env = value
		case key == "uid":
			s.UID, err = parseID(value)
		case key == "gid":
			s.GID, err = parseID(value)
		case key == "mode":
			mode, parseErr := strconv.ParseUint(value, 8, 9)
			if s.Mode = uint32(mode); parseErr != nil || mode == 0 {
				err = fmt.Errorf("bad mode %q; give an octal one such as 0400", value)
			}
		default:
			err = fmt.Errorf("unknown key %q; use target, env, uid, gid or mode", key)
		}
		if err != nil {
			return s, err
		}
	}

	if kind != "" && kind != "env" && kind != "mount" || kind == "mount" && s.Env != "" {
		return s, fmt.Errorf("bad type %q; use mount for a file, or env for a variable", kind)
	}
	if s.Env == "" && s.Target == "" {
		s.Target = s.Name
	}
	switch {
	case s.Env != "":
	case kind == "env":
		s.Env, s.Target = s.Target, ""
	case path.IsAbs(s.Target):
		s.Target = path.Clean(s.Target)
	default:
		s.Target = path.Join(SecretsDir, s.Target)
	}
	return s, s.validate()
}

func parseID(s string) (uint32, error) {
	id, err := strconv.ParseUint(s, 10, 31)
	if err != nil {
		return 0, fmt.Errorf("bad id %q; give a number", s)
	}
	return uint32(id), nil
}

func (s Secret) validate() error {
	switch err := CheckSecretName(s.Name); {
	case err != nil:
		return err
	case s.Env == "":
		return checkFile(s.Target, s.Mode)
	case s != Secret{Name: s.Name, Env: s.Env}:
		return fmt.Errorf("secret %s is a variable, and has no target, owner or mode; name it a second time for a file", s.Name)
	case strings.ContainsAny(s.Env, "=\x00") || !utf8.ValidString(s.Env):
		return fmt.Errorf("bad variable %q for secret %s; give its name alone", s.Env, s.Name)
	}
	return nil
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
