package manifest

import (
	"cmp"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/size"
)

// maxEnvBytes bounds what env files add to a snapshot.
const maxEnvBytes = 32 << 20

// workload reads the keys that every kind of workload has.
func (t *table) workload(name string) Workload {
	w := Workload{
		Name: name, Image: t.string("image", ""), Build: t.build(), Platform: t.string("platform", ""),
		Command: t.strings("command"), Env: t.env(name), WorkingDir: t.string("working_dir", ""), User: asFlag(t, "user", verbatim),
		Volumes: t.mounts(), Secrets: t.secretUses(), Configs: t.configUses(),
		Pids: asFlag(t, "pids", container.ParsePids), Options: t.options(),
	}
	if w.Image == "" && t.fields["build"] != nil {
		w.Image = builtImageName(t.app.App, name)
	}
	if pull := t.string("pull", ""); pull != "missing" {
		w.Pull = pull
	}
	w.Entrypoint = t.strings("entrypoint")
	if t.fields["entrypoint"] != nil {
		w.Entrypoint = notNull(w.Entrypoint)
	}
	if mode := asFlag(t, "network", container.ParseNetworkMode); mode != container.Bridge {
		w.NetworkMode = string(mode)
	}
	t.noteOrigins(name)
	return w
}

// dependent reads a service's, worker's or cron's share of the keys.
func (t *table) dependent(name string) Workload {
	w := t.workload(name)
	w.DependsOn = t.strings("depends_on")
	w.Memory, w.CPUs = asFlag(t, "memory", container.ParseMemory), asFlag(t, "cpus", container.ParseCPUs)
	return w
}

// builtImageName is "APP-NAME", or as close as an image's name can be.
func builtImageName(app, workload string) string {
	name := strings.ToLower(app + "-" + workload)
	if _, err := image.ParseReference(name); err != nil {
		return AppName(strings.ReplaceAll(name, "_", "-"))
	}
	return name
}

func (t *table) options() Options {
	return Options{
		ContainerName: t.string("container_name", ""),
		Hostname:      t.string("hostname", ""),
		Labels:        t.mapping("labels"),
		Init:          t.bool("init", false),
		TTY:           t.bool("tty", false),
		Interactive:   t.bool("interactive", false),
		ReadOnly:      t.bool("read_only", false),
		KeepID:        t.bool("keep_id", false),
		ShmSize:       asFlag(t, "shm_size", size.Parse),
		CPUWeight:     asFlag(t, "cpu_weight", container.ParseCPUWeight),
		StopSignal:    asFlag(t, "stop_signal", verbatim),
		StopTimeout:   t.optionalDuration("stop_timeout"),
		GroupAdd:      t.strings("group_add"),
		CapAdd:        t.strings("cap_add"),
		CapDrop:       t.strings("cap_drop"),
		Devices:       t.strings("devices"),
		Ulimits:       t.assignments("ulimits"),
		Sysctls:       t.assignments("sysctls"),
		ExtraHosts:    t.strings("extra_hosts"),
		DNS:           t.strings("dns"),
		DNSSearch:     t.strings("dns_search"),
		LogOptions:    t.assignments("log_options"),
	}
}

func (t *table) build() *Build {
	const remedy = "create it before `yoq up`"
	if n := t.fields["build"]; n.has(unstable.String) {
		return &Build{Context: t.expectedPath(t.get("build"), n.text, remedy)}
	}
	t, ok := t.sub("build")
	if !ok {
		return nil
	}
	b := &Build{
		Context: t.expectedPath(cmp.Or(t.fields["context"], t.node), t.string("context", "."), remedy),
		Target:  t.string("target", ""), Args: t.mapping("args"), Labels: t.mapping("labels"), Tags: t.strings("tags"),
		Network: t.string("network", ""), NoCache: t.bool("no_cache", false), Pull: t.bool("pull", false), Secrets: t.mapping("secrets"),
	}
	if file := t.string("file", ""); file != "" {
		if !filepath.IsAbs(file) && !strings.HasPrefix(file, "~/") {
			file = filepath.Join(b.Context, file)
		}
		b.File = t.expectedPath(t.fields["file"], file, "create it, or give its path from the context")
	}
	return b
}

func (t *table) env(workload string) []string {
	var lists [][]string
	for _, n := range t.listOrOne("env_file") {
		file := t.hostPath(n, n.text)
		if n.bad || t.envBytes > maxEnvBytes {
			continue
		}
		// Messages name it as the user named the manifest.
		if near := filepath.Join(filepath.Dir(t.file), n.text); filepath.Join(filepath.Dir(t.app.Files[0]), n.text) == file {
			file = near
		}
		env, err := t.readEnvFile(file)
		if err != nil {
			t.failf(n, "%v", err)
		}
		for _, variable := range env {
			name, _, _ := strings.Cut(variable, "=")
			t.app.setOrigin(workload, "env."+name, file, 0)
			t.envBytes += len(variable) + 16 // with the string's header
		}
		lists = append(lists, env)
		if t.envBytes > maxEnvBytes {
			t.failf(n, "env files add more than %d MiB to the app; mount large values as files", maxEnvBytes>>20)
		}
	}
	env := container.MergeEnv(append(lists, t.assignments("env"))...)
	return slices.DeleteFunc(env, func(s string) bool { return s[0] == '=' }) // reported above
}

func (t *table) mounts() (mounts []Mount) {
	volumes, tmpfs := t.list("volumes"), t.list("tmpfs")
	for _, n := range volumes {
		mounts = append(mounts, t.mount(n))
	}
	for _, n := range tmpfs {
		m, err := container.ParseTmpfs(n.text)
		if err != nil {
			t.failf(n, "%v", err)
		}
		mounts = append(mounts, Mount{Kind: TmpfsMount, Target: m.Target, Options: m.Options})
	}
	t.move("volumes", &node{kind: unstable.Array, line: t.line, children: slices.Concat(volumes, tmpfs)})
	return mounts
}

func (t *table) mount(n *node) Mount {
	spec := n.text
	source, _, _ := strings.Cut(spec, ":")
	if source == "~" || strings.HasPrefix(source, "~/") {
		spec = "." + spec[1:]
	}
	parsed, err := container.ParseVolume(spec)
	if err != nil {
		t.failf(n, "%v", err)
		return Mount{}
	}
	m := Mount{Kind: NamedMount, Source: parsed.Source, Target: parsed.Target, ReadOnly: parsed.ReadOnly, NoCopy: parsed.NoCopy}
	switch {
	case parsed.Type == container.BindMount && strings.HasSuffix(source, "/"):
		m.Kind, m.Source, m.Create = BindMount, t.hostPath(n, source), true
	case parsed.Type == container.BindMount:
		m.Kind, m.Source = BindMount, t.expectedPath(n, source, `create it, or end the source in "/" to have a directory made`)
	case m.Source == "":
		m.Kind = AnonymousMount
	}
	return m
}
