package manifest

import (
	"cmp"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"
)

// snapshot reads the top level of a manifest.
func (t *table) snapshot(name string) {
	s := &t.app.Snapshot
	s.App = cmp.Or(name, t.string("name", AppName(filepath.Base(t.dir))))
	if name == "" {
		t.move("app_name", t.fields["name"])
	}
	for name, t := range t.named("service") {
		s.Services = append(s.Services, t.service(name))
	}
	for name, t := range t.named("worker") {
		w := Worker{Workload: t.dependent(name)}
		w.GPU, w.GPUMesh = t.gpus()
		s.Workers = append(s.Workers, w)
	}
	for name, t := range t.named("cron") {
		s.Crons = append(s.Crons, Cron{t.dependent(name), t.duration("every", 0), t.string("schedule", ""), t.string("timezone", "")})
		if n := t.fields["schedule"]; n != nil && n.bad {
			t.move("every", n)
		}
	}
	for name, t := range t.named("training") {
		s.TrainingJobs = append(s.TrainingJobs, t.training(name))
	}
	for name, t := range t.named("volume") {
		s.Volumes = append(s.Volumes, t.volume(name))
	}
	for name, t := range t.named("secret") {
		if secret := t.secret(name); secret.File != "" || secret.Variable != "" {
			s.Secrets = append(s.Secrets, secret)
		}
	}
	if t, ok := t.sub("backup"); ok {
		s.Backup = &Backup{Every: t.duration("every", 0), Encrypt: t.bool("encrypt", true)}
		if dir := t.string("output_dir", ""); dir != "" {
			s.Backup.OutputDir = t.hostPath(t.fields["output_dir"], dir)
		}
	}
	for _, key := range []string{"service", "worker", "cron", "volume", "secret"} {
		t.move(key+"s", t.fields[key])
	}
	t.move("training_jobs", t.fields["training"])
	t.declareVolumes()
}

func (t *table) volume(name string) Volume {
	v := Volume{Name: name, Driver: Driver(t.string("type", t.string("driver", string(LocalDriver))))}
	t.move("driver", t.fields["type"])
	only := func(key string, applies bool, drivers string) string {
		text := t.string(key, "")
		if text != "" && !applies {
			t.warnf(t.fields[key], "%s has no effect with the driver %.80q; drop it, or choose %s", key, v.Driver, drivers)
			return ""
		}
		return text
	}
	v.Path = only("path", v.Driver != LocalDriver, "host, nfs or parallel")
	v.Server, v.Options = only("server", v.Driver == NFSDriver, "nfs"), only("options", v.Driver == NFSDriver, "nfs")
	if mountPath := only("mount_path", v.Driver == ParallelDriver, "parallel"); mountPath != "" {
		v.Path = mountPath
		t.move("path", t.fields["mount_path"])
	}
	v.External = t.bool("external", false)
	if v.External {
		v.StoredAs = name
	}
	v.StoredAs, v.Labels = t.string("stored_as", v.StoredAs), t.mapping("labels")
	return v
}

// declareVolumes adds the named volumes that are only mounted.
func (t *table) declareVolumes() {
	var names []string
	declared := map[string]bool{}
	for _, v := range t.app.Volumes {
		names, declared[v.Name] = append(names, v.Name), true
	}
	for list, w := range t.app.workloads() {
		for i, m := range w.Volumes {
			if m.Kind != NamedMount || declared[m.Source] {
				continue
			}
			remedy := fmt.Sprintf(`add [volume.%s], or write "./%[1]s" for a directory`, m.Source)
			if len(t.app.Warnings) < 100 {
				remedy = guessOr(m.Source, names, remedy)
			}
			n, _ := t.find([]string{list, w.Name, "volumes", fmt.Sprint(i)})
			t.warnf(n, "the volume %q is not declared, and is taken as local; %s", m.Source, remedy)
			t.app.Volumes = append(t.app.Volumes, Volume{Name: m.Source, Driver: LocalDriver})
			declared[m.Source] = true
		}
	}
}

func (t *table) secret(name string) Secret {
	s := Secret{Name: name, Variable: t.string("variable", "")}
	if n := t.get("file"); t.is(n, unstable.String, `a path in "quotes"`) {
		s.File = t.expectedPath(n, n.text, "create it before `yoq up`")
	}
	if value, set := t.lookup(s.Variable); set {
		put(&t.app.Environment, s.Variable, value)
	} else if s.Variable != "" {
		t.warnf(t.fields["variable"], "the secret's variable is not set; give its name, with no $, and export it before `yoq up`")
	}
	return s
}

func (t *table) gpus() (gpu *GPU, mesh *GPUMesh) {
	if t, ok := t.sub("gpu_mesh"); ok {
		t.require("world_size", "2")
		mesh = &GPUMesh{t.int("world_size", 0), t.int("gpus_per_rank", 1), t.port("master_port", DefaultMasterPort)}
	}
	t, ok := t.sub("gpu")
	if !ok {
		return nil, mesh
	}
	gpu = &GPU{
		Count: int(t.bounded("count", 0, 0, 1024)), Devices: t.strings("devices"),
		Model: t.string("model", ""), VRAMMinMB: int64(t.int("vram_min_mb", 0)), Share: t.string("share", ""),
	}
	switch named := len(gpu.Devices); {
	case named == 0 && t.fields["count"] == nil && mesh == nil:
		t.warnf(t.node, "no GPU is asked for; add count = 1")
	case gpu.Count == 0:
		gpu.Count = named
	case named > 0 && gpu.Count != named:
		t.yields("count", "devices")
	}
	return gpu, mesh
}

func (t *table) training(name string) TrainingJob {
	job := TrainingJob{Ranks: t.int("ranks", 0)}
	if job.Ranks == 0 {
		t.require("gpus", "1")
	}
	job.Workload, job.GPUs, job.GPUType = t.workload(name), t.int("gpus", 0), t.string("gpu_type", "")
	if t, ok := t.sub("data"); ok {
		job.Data = &TrainingData{t.string("dataset", ""), t.string("sharding", "file"), t.string("preprocessing", "")}
		if dataset := job.Data.Dataset; strings.HasPrefix(dataset, "./") || strings.HasPrefix(dataset, "../") {
			job.Data.Dataset = t.hostPath(t.fields["dataset"], dataset)
		}
	}
	if t, ok := t.sub("checkpoint"); ok {
		interval := t.duration("interval_secs", time.Duration(t.duration("interval", 30*time.Minute)))
		job.Checkpoint = &Checkpoint{t.string("path", ""), interval, t.int("keep", 5)}
		t.yields("interval", "interval_secs")
	}

	resources, _ := t.sub("resources")
	floored := func(key string, fallback, floor int) int64 {
		n := resources.int(key, fallback)
		if n < floor {
			t.warnf(resources.fields[key], "%s is raised to its least, %d; give that or more", key, floor)
		}
		return int64(max(n, floor))
	}
	job.CPULimit, job.MemoryLimitMB = floored("cpu", 1000, leastRankCPU), floored("memory_mb", 65536, leastRankMemoryMB)
	job.IBRequired = resources.bool("ib_required", false)

	tolerance, _ := t.sub("fault_tolerance")
	job.SpareRanks, job.MaxRestarts = tolerance.int("spare_ranks", 0), tolerance.int("max_restarts", 10)
	job.AutoRestart = tolerance.bool("auto_restart", true)
	t.move("spare_ranks", tolerance.fields["spare_ranks"])
	t.move("max_restarts", tolerance.fields["max_restarts"])
	return job
}

// yields warns of a key that another overrides.
func (t *table) yields(key, winner string) {
	if t.fields[key] != nil && t.fields[winner] != nil {
		t.warnf(t.fields[key], "%s has no effect beside %s; drop one", key, winner)
	}
}
