package manifest

import (
	"cmp"
	"math"
	"path"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"yoq/internal/container"
)

// configsDir is where a config's file is by default.
const configsDir = "/run/configs"

// uses reads a list whose items are each a name or a table.
func uses[T any](t *table, key, example string, named func(*node) T, described func(*table) T) (all []T) {
	list := t.get(key)
	if !t.is(list, unstable.Array, `a list, as in ["name", `+example+`]`) {
		return nil
	}
	for _, n := range list.children {
		if !n.has(unstable.String) && t.is(n, unstable.Table, "a name, or a table such as "+example) {
			all = append(all, described(t.within(n, key)))
		} else {
			all = append(all, named(n))
		}
	}
	return all
}

// targetIn puts a relative target, or else a file called name, in dir.
func targetIn(dir, target, name string) string {
	if path.IsAbs(target) {
		return path.Clean(target)
	}
	return path.Join(dir, cmp.Or(target, path.Base(name)))
}

func (t *table) secretUses() []SecretUse {
	all := uses(t, "secrets", `{ name = "key", env = "KEY" }`, func(n *node) SecretUse { return SecretUse{Name: n.text} }, (*table).secretUse)
	for i, use := range all {
		if use.Target != "" || use.Env == "" {
			all[i].Target = targetIn(container.SecretsDir, use.Target, use.Name)
		}
	}
	return all
}

func (t *table) secretUse() SecretUse {
	use := SecretUse{Name: t.string("name", ""), Target: t.string("target", ""), Env: t.string("env", ""), Access: t.access()}
	if use.Name == "" {
		t.failf(t.node, `the secret has no name; add name = "..."`)
	} else if use.Env != "" && use.Access != (Access{}) {
		t.failf(t.node, "a variable has no mode or owner; drop them, or give a target in place of env")
	}
	return use
}

func (t *table) configUses() []ConfigUse {
	all := uses(t, "configs", `{ name = "site", target = "/etc/site.conf" }`, t.namedConfig, (*table).configUse)
	for i, use := range all {
		all[i].Target = targetIn(configsDir, use.Target, use.Name)
	}
	return all
}

func (r *reader) namedConfig(n *node) ConfigUse {
	ref, err := container.ParseConfigRef(n.text)
	if err != nil {
		r.failf(n, "%v", err)
	}
	return ConfigUse{Name: ref.Name, Version: ref.Version}
}

func (t *table) configUse() (use ConfigUse) {
	t.require("name", `"site"`)
	if n := t.get("name"); t.is(n, unstable.String, `text in "quotes"`) {
		use = t.namedConfig(n)
	}
	if n := t.get("version"); !n.has(unstable.String) || n.text != "latest" {
		use.Version = int(t.bounded("version", int64(use.Version), 1, math.MaxInt32))
	}
	use.Target, use.Access = t.string("target", ""), t.access()
	use.Signal, use.Rollout = asFlag(t, "signal", verbatim), t.choice("on_change", "swap", "rollout") == "rollout"
	return use
}

func (t *table) access() Access {
	a := Access{UID: uint32(t.bounded("uid", 0, 0, math.MaxInt32)), GID: uint32(t.bounded("gid", 0, 0, math.MaxInt32))}
	if n := t.get("mode"); n != nil {
		// A decimal 400 would be 0620.
		digits, octal := strings.CutPrefix(n.text, "0o")
		mode, err := strconv.ParseUint(digits, 8, 9)
		if err != nil || mode == 0 || !octal && n.kind != unstable.String {
			t.failf(n, `mode is not in octal, or lets nobody read; write it as 0o400 or "0400"`)
		}
		a.Mode = uint32(mode)
	}
	return a
}
