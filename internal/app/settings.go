package app

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/internal/container"
	"yoq/internal/state"
)

// Setting is one thing that a workload runs with.
type Setting struct {
	// Key is the snapshot's; or "env." and a variable; or "file." and a path.
	Key   string `json:"key"`
	Value string `json:"value"`
	// Source is a file, as a rule with a line, or else what stands in for one.
	Source string `json:"source"`
}

const masked = "********"

// settings is what is known so far. A later source replaces an earlier one.
type settings struct {
	byKey   map[string]Setting
	origins map[string]string
}

func (s settings) set(key, value, source string) { s.byKey[key] = Setting{key, value, source} }

func (s settings) origin(key string) string { return cmp.Or(s.origins[key], "default") }

// Settings lists, by key, what a workload runs with in the release that says what its app is.
func (m *Manager) Settings(ctx context.Context, app, name string) ([]Setting, error) {
	row, err := m.db.App(ctx, app)
	if err != nil {
		return nil, err
	}
	r, err := m.effective(ctx, row)
	if err != nil {
		return nil, err
	}
	w, known := workloadsOf(r.Snapshot)[name]
	if !known {
		return nil, fmt.Errorf("release %s of app %s has no %s; `yoq status -v` lists what it has", r.ID, app, name)
	}
	tmpl, err := m.template(ctx, r, newTranslator(r.Snapshot, r.Sensitive), w)
	if err != nil {
		return nil, err
	}
	s, config := settings{map[string]Setting{}, r.Origins[name]}, tmpl.request.Config
	s.addDefaults(config)
	s.addImage(tmpl.image, w)
	s.addWorkload(w)
	s.addOverride(w, row.Overrides[name])
	if pin := r.Images[name]; pin != "" {
		s.set("image_digest", pin, "release "+r.ID)
	}
	if err := m.addFiles(ctx, s, config); err != nil {
		return nil, err
	}
	return slices.SortedFunc(maps.Values(s.byKey), func(a, b Setting) int { return cmp.Compare(a.Key, b.Key) }), nil
}

func (s settings) addDefaults(c container.Config) {
	for key, value := range map[string]string{
		"user": "root", "working_dir": "/", "stop_signal": "SIGTERM", "network_mode": string(c.Network),
		"stop_timeout": fmt.Sprint(c.StopTimeout.Seconds()), "shm_size": fmt.Sprint(c.ShmSize),
		"memory": fmt.Sprint(container.DefaultMemory), "pids": fmt.Sprint(container.DefaultPids),
	} {
		s.set(key, value, "default")
	}
}

func (s settings) addImage(image v1.Config, w workload) {
	for key, value := range map[string]string{"user": image.User, "working_dir": image.WorkingDir, "stop_signal": image.StopSignal} {
		if value != "" {
			s.set(key, value, "image")
		}
	}
	for key, words := range map[string][]string{"entrypoint": image.Entrypoint, "command": image.Cmd} {
		if len(words) > 0 && w.Entrypoint == nil {
			text, _ := json.Marshal(words) // It is plain data.
			s.set(key, plain(text), "image")
		}
	}
	s.addVariables(image.Env, func(string) string { return "image" })
}

func (s settings) addWorkload(w workload) {
	for key, value := range w.keys() {
		empty := slices.Contains([]string{"null", "[]", `""`}, string(value)) && key != "entrypoint"
		if !empty && !slices.Contains([]string{"name", "env", "secrets", "configs", "files"}, key) {
			s.set(key, plain(value), s.origin(key))
		}
	}
	s.addVariables(w.Env, s.origin)
}

// plain is JSON as a person would write it: text with no quotes, and <, > and & as they are.
func plain(value json.RawMessage) (text string) {
	if json.Unmarshal(value, &text) == nil {
		return text
	}
	return strings.NewReplacer(`\\`, `\\`, `\u003c`, "<", `\u003e`, ">", `\u0026`, "&").Replace(string(value))
}

// addVariables also masks those that are secrets in all but how they were given.
func (s settings) addVariables(env []string, source func(key string) string) {
	for _, variable := range env {
		name, value, _ := strings.Cut(variable, "=")
		if slices.ContainsFunc(strings.Split(strings.ToUpper(name), "_"), func(word string) bool {
			return strings.HasSuffix(word, "PASSWORD") || slices.Contains([]string{"PASS", "PASSWD", "SECRET", "TOKEN", "KEY"}, word)
		}) && !strings.HasSuffix(name, "_FILE") {
			value = masked
		}
		s.set("env."+name, value, source("env."+name))
	}
}

func (s settings) addOverride(w workload, o state.Override) {
	if w.kind == container.Service && w.replicas(o) != w.service.Replicas {
		s.set("replicas", fmt.Sprint(w.replicas(o)), "service scale")
	}
	if o.Paused {
		s.set("paused", "true", "service pause")
	}
	if o.Disabled {
		s.set("disabled", "true", "service disable")
	}
}

func (m *Manager) addFiles(ctx context.Context, s settings, c container.Config) error {
	for _, secret := range c.Secrets {
		if secret.Env != "" {
			s.set("env."+secret.Env, masked, "secret "+secret.Name)
		} else {
			s.set("file."+secret.Target, masked, "secret "+secret.Name)
		}
	}
	for _, f := range c.Files {
		s.set("file."+f.Target, fmt.Sprint(len(f.Content), " bytes"), s.origin("files"))
	}
	for _, f := range c.Configs {
		stored, err := m.db.Config(ctx, f.ConfigRef)
		if err != nil {
			return err
		}
		s.set("file."+f.Target, fmt.Sprint(len(stored.Content), " bytes"), "config "+stored.String())
	}
	return nil
}
