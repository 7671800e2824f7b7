package manifest

import (
	"cmp"
	"strconv"

	"github.com/compose-spec/compose-go/v2/types"

	"yoq/internal/container"
	"yoq/manifest/internal/compose"
)

// useSecret returns the name that a declared secret has in the snapshot, or else in the store.
func (s composeService) useSecret(at compose.Path, key string) (name string, ok bool) {
	if !declared(s.composeApp, at, "secret", key, s.Secrets) {
		return "", false
	}
	s.usedSecrets[key] = true
	if config := s.Secrets[key]; config.External {
		return config.Name, true
	}
	return key, true
}

func (s composeService) secretUses() (uses []SecretUse) {
	for _, config := range s.config.Secrets {
		at := s.at("secrets").Item(config.Source)
		if name, ok := s.useSecret(at, config.Source); ok {
			use := types.FileReferenceConfig(config)
			uses = append(uses, SecretUse{Name: name, Target: fileTarget("/run/secrets", use), Access: s.access(at, use)})
		}
	}
	return uses
}

func (s composeService) buildSecrets() (secrets map[string]string) {
	for _, config := range s.config.Build.Secrets {
		if name, ok := s.useSecret(s.at("build", "secrets").Item(config.Source), config.Source); ok {
			put(&secrets, cmp.Or(config.Target, config.Source), name)
		}
	}
	return secrets
}

func fileTarget(dir string, use types.FileReferenceConfig) string {
	return targetIn(dir, use.Target, use.Source)
}

func (s composeService) access(at compose.Path, use types.FileReferenceConfig) Access {
	id := func(key, text string) uint32 {
		n, err := strconv.ParseUint(cmp.Or(text, "0"), 10, 31)
		if err != nil {
			s.Errorf(at.Key(key), "%.80q is not an id; write a number", text)
			return 0
		}
		return uint32(n)
	}
	access := Access{UID: id("uid", use.UID), GID: id("gid", use.GID)}
	if mode := use.Mode; mode != nil && (*mode < 1 || *mode > 0o777) {
		s.Errorf(at.Key("mode"), "%s is not a mode that a file can be read with; write one from 0001 to 0777, with the leading 0", mode)
	} else {
		access.Mode = uint32(orZero(mode))
	}
	return access
}

// secrets returns those that enabled services use, so that no other's file has to exist.
func (c *composeApp) secrets() (secrets []Secret) {
	for _, name := range sortedKeys(c.usedSecrets) {
		config, at := c.Secrets[name], compose.Path{"secrets", name}
		switch {
		case countTrue(bool(config.External), config.File != "", config.Environment != "") != 1:
			if !c.Damaged("secrets", name) {
				c.Errorf(at, "a secret has one source; set file, environment or external")
			}
		case bool(config.External):
			if c.usedSecrets[config.Name] && !bool(c.Secrets[config.Name].External) {
				c.Errorf(at.Key("name"), "the app's own secret %s hides the stored one; rename one of them", config.Name)
			}
		case config.File != "":
			c.warnIfMissing(at.Key("file"), config.File)
			secrets = append(secrets, Secret{Name: name, File: config.File})
		default:
			value, set := c.SecretValues[name]
			if earlier, seen := c.app.Environment[config.Environment]; !set {
				c.Warnf(at.Key("environment"), "%s is not set; set it before you start the app", config.Environment)
			} else if seen && earlier != value {
				c.Errorf(at.Key("environment"), "%s has another value in another included project; rename one of them", config.Environment)
			} else {
				put(&c.app.Environment, config.Environment, value)
			}
			secrets = append(secrets, Secret{Name: name, Variable: config.Environment})
		}
	}
	return secrets
}

func countTrue(conditions ...bool) (n int) {
	for _, condition := range conditions {
		if condition {
			n++
		}
	}
	return n
}

func (s composeService) configs() (binds []Mount, files []File, stored []ConfigUse) {
	for _, reference := range s.config.Configs {
		use, at := types.FileReferenceConfig(reference), s.at("configs").Item(reference.Source)
		if !declared(s.composeApp, at, "config", use.Source, s.Configs) {
			continue
		}
		config, configAt := s.Configs[use.Source], compose.Path{"configs", use.Source}
		switch access := s.access(at, use); {
		case bool(config.External):
			if ref, err := container.ParseConfigRef(config.Name); err != nil {
				s.Errorf(configAt.Key("name"), "%v", err)
			} else {
				stored = append(stored, ConfigUse{Name: ref.Name, Version: ref.Version, Target: fileTarget("/", use), Access: access})
			}
		case config.File != "" && config.Content+config.Environment != "":
			s.Errorf(configAt, "a config has one source; keep one of file, content and environment")
		case config.File != "":
			s.warnIfMissing(configAt.Key("file"), config.File)
			if access != (Access{}) {
				s.Warnf(at, "uid, gid and mode have no effect, as the file is mounted as it is; change them on the host")
			}
			binds = append(binds, Mount{Kind: BindMount, Source: config.File, Target: fileTarget("/", use), ReadOnly: true})
		default:
			files = append(files, File{Target: fileTarget("/", use), Content: config.Content, Access: access})
		}
	}
	return binds, files, stored
}
