package container

import (
	"fmt"
	"path"
	"strconv"
	"strings"
	"unicode/utf8"
)

// SecretsDir is where a secret's file is by default.
const SecretsDir = "/run/secrets"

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
			s.Mode = uint32(mode)
			if parseErr != nil || mode == 0 {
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
