package manifest

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"yoq/internal/container"
)

// jsonDefaults has what a manifest's keys default to, in a snapshot's shape. An
// object here fills in one that is there, and a list's item each of a list's.
const jsonDefaults = `{
	"services": [{
		"replicas": 1, "restart": "none", "cpu_limit": 1000, "memory_limit_mb": 256,
		"health_check": {"interval": 10, "timeout": 5, "retries": 3},
		"rollout": {"strategy": "rolling", "parallelism": 1, "failure_action": "pause"},
		"http_routes": [{
			"name": "default", "path_prefix": "/", "preserve_host": true, "retry_on_5xx": true,
			"connect_timeout_ms": 1000, "request_timeout_ms": 5000, "http2_idle_timeout_ms": 30000,
			"circuit_breaker_threshold": 3, "circuit_breaker_timeout_ms": 30000
		}],
		"tls": {"peer": "off", "acme": {"challenge": "http-01", "dns": {"propagation_timeout_secs": 300, "poll_interval_secs": 5}}},
		"gpu_mesh": {"gpus_per_rank": 1, "master_port": 29500}
	}],
	"workers": [{"gpu_mesh": {"gpus_per_rank": 1, "master_port": 29500}}],
	"training_jobs": [{
		"cpu_limit": 1000, "memory_limit_mb": 65536, "auto_restart": true, "max_restarts": 10,
		"data": {"sharding": "file"}, "checkpoint": {"interval_secs": 1800, "keep": 5}
	}],
	"volumes": [{"driver": "local"}],
	"backup": {"encrypt": true}
}`

// maxJSONItems bounds the tokens of a snapshot, since each "{}" becomes a large struct.
const maxJSONItems = 100_000

// ParseSnapshot reads a snapshot from JSON that anyone may have written, and
// gives the keys that it omits a manifest's defaults. It reads no file and no
// variable. If the JSON can be read but not used, the error is an [*Invalid].
func ParseSnapshot(data []byte) (*App, error) {
	if err := checkJSON(data); err != nil {
		return nil, err
	}
	data = withDefaults(data, json.RawMessage(jsonDefaults))
	app := new(App)
	if err := json.Unmarshal(data, &app.Snapshot); err != nil {
		if mistyped, ok := errors.AsType[*json.UnmarshalTypeError](err); ok { // It would quote the value, and name Go's types.
			kind, _, _ := strings.Cut(mistyped.Value, " ")
			key := strings.NewReplacer("Workload.", "", "Options.", "", "Access.", "").Replace(mistyped.Field)
			err = fmt.Errorf("%s cannot be this %s; see the snapshot's shape", cmp.Or(key, "a snapshot"), kind)
		}
		return nil, err
	}
	strict := json.NewDecoder(bytes.NewReader(data))
	strict.DisallowUnknownFields()
	if err := strict.Decode(new(Snapshot)); err != nil {
		unknown := strings.TrimPrefix(err.Error(), "json: ")
		app.Warnings = append(app.Warnings, Problem{Message: fmt.Sprintf("%.200s, which has no effect; drop it", unknown)})
	}

	var invalid Invalid
	into := func(problems *[]Problem) func([]string, string) {
		return func(path []string, message string) {
			*problems = append(*problems, Problem{File: strings.Join(path, "."), Message: message})
		}
	}
	app.complete(place{report: into(&invalid.Errors)})
	app.raiseToFloors(place{report: into(&app.Warnings)})
	app.normalize()
	app.check(into(&invalid.Errors))
	app.advise(into(&app.Warnings))
	if invalid.Errors != nil {
		invalid.Warnings = app.Warnings
		return nil, &invalid
	}
	return app, nil
}

func checkJSON(data []byte) error {
	if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(data, new(json.RawMessage))); ok {
		return fmt.Errorf("the snapshot is not JSON from byte %d on; write one object in UTF-8", syntax.Offset)
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	for range maxJSONItems {
		if _, err := decoder.Token(); err != nil {
			return nil //nolint:nilerr // It is the end.
		}
	}
	return fmt.Errorf("the snapshot has more than %d keys, values and brackets; split the app", maxJSONItems)
}

// withDefaults leaves a value of the wrong shape as it is, for the decoder to refuse.
func withDefaults(value, defaults json.RawMessage) json.RawMessage {
	var items, itemDefaults []json.RawMessage
	var keys, keyDefaults map[string]json.RawMessage
	switch {
	case defaults[0] == '[' && json.Unmarshal(value, &items) == nil:
		_ = json.Unmarshal(defaults, &itemDefaults)
		for i := range items {
			items[i] = withDefaults(items[i], itemDefaults[0])
		}
		value, _ = json.Marshal(items) // All were just read as JSON.
	case defaults[0] == '{' && json.Unmarshal(value, &keys) == nil && keys != nil:
		_ = json.Unmarshal(defaults, &keyDefaults)
		folded := map[string]json.RawMessage{} // The decoder takes a key in any case.
		for _, key := range slices.Sorted(maps.Keys(keys)) {
			if string(keys[key]) != "null" {
				folded[strings.ToLower(key)] = keys[key]
			}
		}
		for key, fallback := range keyDefaults {
			if given, ok := folded[key]; ok {
				folded[key] = withDefaults(given, fallback)
			} else if key == "rollout" || fallback[0] != '{' && fallback[0] != '[' { // Every service has a rollout.
				folded[key] = fallback
			}
		}
		value, _ = json.Marshal(folded)
	}
	return value
}

// complete does what the readers of manifests do as they go: it fills in the
// defaults that depend on other keys, and cleans and checks what check takes on trust.
func (s *Snapshot) complete(p place) {
	for i := range s.Services {
		service := &s.Services[i]
		for j := range service.Routes {
			service.Routes[j].complete(service.Name)
		}
		for j, port := range service.Ports {
			if port.Protocol == "tcp" {
				service.Ports[j].Protocol = ""
			}
		}
	}
	declared := map[string]bool{}
	for _, v := range s.Volumes {
		declared[v.Name] = true
	}
	for list, w := range s.workloads() {
		w.complete(p.at(list, w.Name))
		for _, m := range w.Volumes {
			if m.Kind == NamedMount && !declared[m.Source] {
				s.Volumes = append(s.Volumes, Volume{Name: m.Source, Driver: LocalDriver})
				declared[m.Source] = true
			}
		}
	}
}

func (s *Snapshot) raiseToFloors(warnings place) {
	for i := range s.TrainingJobs {
		job := &s.TrainingJobs[i]
		raise := func(key string, n *int64, floor int64) {
			if *n < floor {
				warnings.at("training_jobs", job.Name, key).failf("%s is raised to its least, %d; give that or more", key, floor)
				*n = floor
			}
		}
		raise("cpu_limit", &job.CPULimit, leastRankCPU)
		raise("memory_limit_mb", &job.MemoryLimitMB, leastRankMemoryMB)
	}
}

func (r *Route) complete(owner string) {
	if len(r.Backends) == 0 {
		r.Backends = []Backend{{owner, 100}}
	}
	for i := range r.Methods {
		r.Methods[i].Method = strings.ToUpper(r.Methods[i].Method)
	}
	for i := range r.Headers {
		r.Headers[i].Name = strings.ToLower(r.Headers[i].Name)
	}
}

func (w *Workload) complete(p place) {
	clean := func(text *string) {
		if path.IsAbs(*text) { // or check refuses it
			*text = path.Clean(*text)
		}
	}
	mode := func(p place, a Access) {
		if a.Mode > 0o777 {
			p.at("mode").failf("the mode %#o has more than permissions; give up to 511, which is 0777", a.Mode)
		}
	}
	for i := range w.Volumes {
		m := &w.Volumes[i]
		clean(&m.Source)
		clean(&m.Target)
		switch {
		case m.Kind != "":
		case container.IsPath(m.Source):
			m.Kind = BindMount
		case m.Source == "":
			m.Kind = AnonymousMount
		default:
			m.Kind = NamedMount
		}
		if m.Kind == TmpfsMount {
			parsed, err := container.ParseTmpfs("/tmp:" + strings.Join(m.Options, ","))
			p.at("volumes").index(i).at("options").fail(err)
			m.Options = parsed.Options
		} else if len(m.Options) > 0 {
			p.at("volumes").index(i).at("options").failf("only a tmpfs takes options; drop them")
		}
	}
	for i := range w.Secrets {
		use := &w.Secrets[i]
		if use.Target != "" || use.Env == "" {
			use.Target = targetIn(container.SecretsDir, use.Target, use.Name)
		}
		mode(p.at("secrets").index(i), use.Access)
	}
	for i := range w.Configs {
		use := &w.Configs[i]
		use.Target = targetIn(configsDir, use.Target, use.Name)
		mode(p.at("configs").index(i), use.Access)
	}
	for i := range w.Files {
		clean(&w.Files[i].Target)
		mode(p.at("files").index(i), w.Files[i].Access)
	}
	if b := w.Build; b != nil {
		// A relative path would start wherever the reader happens to run.
		p.at("build", "context").absolute(b.Context)
		if b.File != "" {
			p.at("build", "file").absolute(b.File)
		}
	}
	if w.ShmSize < 0 {
		p.at("shm_size").failf("shm_size is %d; give a number of bytes", w.ShmSize)
	}
}
