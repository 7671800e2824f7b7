package manifest

import (
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"yoq/image"
	"yoq/internal/container"
	"yoq/internal/schedule"
)

func (c *checker) workload(p place, w *Workload) {
	if w.Image == "" {
		p.at("image").failf(`%.80q has no image; name one, as in "nginx:latest", or give it a build`, w.Name)
	} else {
		p.at("image").fail(errorOf(image.ParseReference(w.Image)))
	}
	oneOf(p.at("pull"), w.Pull, "", "always", "never")
	if b := w.Build; b != nil {
		p.at("build", "context").required(b.Context, ".")
		checkEach(p.at("build", "tags"), b.Tags, image.ParseReference)
		if b.Network != "" {
			p.at("build", "network").fail(errorOf(container.ParseNetworkMode(b.Network)))
		}
	}
	checkProcess(p, w)
	checkLimits(p, w)
	checkOptions(p, w)
	c.dependencies(p.at("depends_on"), w)
	c.mounts(p, w)
	oneOf(p.at("network_mode"), w.NetworkMode, "", "host", "none")
	for _, name := range slices.Sorted(maps.Keys(w.Networks)) {
		if !c.networks[name] {
			p.at("networks", name).failf("unknown network %.80q; declare it", name)
		}
		checkEach(p.at("networks", name), w.Networks[name], container.ParseServiceName)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func checkEach[T any](p place, values []string, parse func(string) (T, error)) {
	for i, value := range values {
		p.index(i).fail(errorOf(parse(value)))
	}
}

func checkProcess(p place, w *Workload) {
	passable := func(key string, texts ...string) {
		// The text is not quoted, as it may be a password.
		if slices.ContainsFunc(texts, func(s string) bool { return strings.ContainsRune(s, 0) || !utf8.ValidString(s) }) {
			p.at(key).failf("%s has a NUL, or bytes that are not UTF-8; take them out", key)
		}
	}
	passable("entrypoint", w.Entrypoint...)
	passable("command", w.Command...)
	passable("env", w.Env...)
	passable("working_dir", w.WorkingDir)
	passable("user", w.User)
	if slices.ContainsFunc(w.Env, func(s string) bool { return strings.IndexByte(s, '=') < 1 }) {
		p.at("env").failf("a variable has no name or no value; write NAME=value")
	}
	if w.WorkingDir != "" {
		p.at("working_dir").absolute(w.WorkingDir)
	}
}

func checkLimits(p place, w *Workload) {
	if w.Memory != 0 && w.Memory != container.Unlimited {
		p.at("memory").fail(errorOf(container.ParseMemory(strconv.FormatInt(w.Memory, 10))))
	}
	if w.Pids != 0 {
		p.at("pids").fail(errorOf(container.ParsePids(strconv.FormatInt(w.Pids, 10))))
	}
	if w.CPUs != 0 {
		p.at("cpus").fail(errorOf(container.ParseCPUs(strconv.FormatFloat(w.CPUs, 'g', -1, 64))))
	}
	if w.CPUWeight != 0 {
		p.at("cpu_weight").fail(errorOf(container.ParseCPUWeight(strconv.FormatUint(w.CPUWeight, 10))))
	}
}

// checkReservation refuses what would add to a node's room.
func checkReservation(p place, milliCPUs, megabytes int64) {
	p.at("cpu_limit").atLeast(int(milliCPUs), 0)
	p.at("memory_limit_mb").atLeast(int(megabytes), 0)
}

func checkOptions(p place, w *Workload) {
	config := container.Defaults()
	config.Hostname = w.Hostname
	p.at("hostname").fail(config.Validate())
	if w.ContainerName != "" {
		p.at("container_name").fail(errorOf(container.ParseServiceName(w.ContainerName)))
	}
	if w.StopSignal != "" {
		p.at("stop_signal").fail(errorOf(container.ParseSignal(w.StopSignal)))
	}
	checkEach(p.at("cap_add"), w.CapAdd, container.ParseCapability)
	checkEach(p.at("cap_drop"), w.CapDrop, container.ParseCapability)
	checkEach(p.at("devices"), w.Devices, container.ParseDevice)
	checkEach(p.at("ulimits"), w.Ulimits, container.ParseUlimit)
	checkEach(p.at("extra_hosts"), w.ExtraHosts, container.ParseHost)
	checkEach(p.at("dns"), w.DNS, container.ParseAddr)
	checkEach(p.at("dns_search"), w.DNSSearch, container.ParseDomain)
	for i, option := range w.LogOptions {
		p.at("log_options").index(i).fail(config.Log.Set(option))
	}
	for i, sysctl := range w.Sysctls {
		p.at("sysctls").index(i).fail(config.SetSysctl(sysctl))
	}
	if len(w.Sysctls) > 0 && w.NetworkMode == "host" {
		p.at("sysctls").failf("sysctls would change the host's network, which %.80q is on; drop one", w.Name)
	}
}

func (c *checker) dependencies(p place, w *Workload) {
	for i, name := range w.DependsOn {
		switch list := c.lists[name]; {
		case name == w.Name:
			p.index(i).failf("%.80q depends on itself; drop the dependency", name)
		case list == "":
			p.index(i).failf("unknown service %.80q; %s", name, c.guess(name, "define it, or drop the dependency", "services", "workers"))
		case list != "services" && list != "workers":
			p.index(i).failf("%.80q is a %s, which nothing can wait for; depend on a service or a worker", name, singular(list))
		}
	}
}

func (c *checker) mounts(p place, w *Workload) {
	targets, variables := map[string]bool{}, map[string]bool{}
	claim := func(p place, target string) {
		p.at("target").absolute(target)
		if target = path.Clean(target); target == "/" {
			p.failf("nothing can be mounted on /; choose a target beneath it")
		} else if targets[target] {
			p.failf("two mounts have the target %.200q; drop one", target)
		}
		targets[target] = true
	}
	for i, m := range w.Volumes {
		p := p.at("volumes").index(i)
		claim(p, m.Target)
		oneOf(p.at("kind"), m.Kind, BindMount, NamedMount, AnonymousMount, TmpfsMount)
		if m.Kind == BindMount {
			p.at("source").absolute(m.Source)
		} else if m.Kind == NamedMount && !c.volumes[m.Source] {
			p.failf("unknown volume %.80q; declare it", m.Source)
		}
	}
	for i, s := range w.Secrets {
		p := p.at("secrets").index(i)
		p.secretName(s.Name)
		switch {
		case (s.Target == "") == (s.Env == ""):
			p.failf("the secret %.80q is either a file or a variable; give target or env, and list it twice for both", s.Name)
		case s.Target != "":
			claim(p, s.Target)
		case strings.ContainsAny(s.Env, "=\x00"):
			p.at("env").failf("%.80q cannot name a variable; give only the name", s.Env)
		case variables[s.Env]:
			p.at("env").failf("two secrets set the variable %.80q; drop one", s.Env)
		}
		variables[s.Env] = true
	}
	for i, f := range w.Files {
		claim(p.at("files").index(i), f.Target)
	}
	for i, use := range w.Configs {
		claim(p.at("configs").index(i), use.Target)
		checkConfigUse(p.at("configs").index(i), use)
	}
}

func checkConfigUse(p place, use ConfigUse) {
	p.at("name").fail(container.CheckConfigName(use.Name))
	p.at("version").atLeast(use.Version, 0)
	switch {
	case use.Version != 0 && (use.Rollout || use.Signal != ""):
		p.failf("version %d of %.80q never changes; drop the version, or else the signal and on_change", use.Version, use.Name)
	case use.Rollout && use.Signal != "":
		p.at("signal").failf("a rollout starts new containers, which need no signal; drop one")
	case use.Signal != "":
		p.at("signal").fail(errorOf(container.ParseSignal(use.Signal)))
	}
}

func checkGPUs(p place, gpu *GPU, mesh *GPUMesh) {
	if gpu != nil {
		p.at("gpu", "count").atLeast(gpu.Count, -1)
		p.at("gpu", "vram_min_mb").atLeast(int(gpu.VRAMMinMB), 0)
		if gpu.Share != "" {
			oneOf(p.at("gpu", "share"), gpu.Share, "time", "mps")
		}
		if len(gpu.Devices) > 0 && mesh != nil {
			p.at("gpu", "devices").failf("the ranks of a gpu_mesh cannot all have the same devices; choose them by model")
		}
	}
	if mesh != nil {
		p.at("gpu_mesh", "world_size").atLeast(mesh.WorldSize, 1)
		if mesh.WorldSize > MaxRanks || mesh.GPUsPerRank > MaxRanks {
			p.at("gpu_mesh", "world_size").failf("the mesh is over the limit of %d; give fewer", MaxRanks)
		}
		p.at("gpu_mesh", "gpus_per_rank").atLeast(mesh.GPUsPerRank, 1)
		p.at("gpu_mesh", "master_port").atLeast(int(mesh.MasterPort), 1)
	}
}

func checkCron(p place, cron Cron) {
	switch {
	case cron.Schedule == "" && cron.Every <= 0:
		p.at("every").failf(`%.80q never runs; give it every, as in "1h", or a schedule, as in "30 2 * * *"`, cron.Name)
	case cron.Schedule != "" && cron.Every != 0:
		p.at("schedule").failf("every and schedule exclude each other; drop one")
	case cron.Schedule != "":
		p.at("schedule").fail(errorOf(schedule.Parse(cron.Schedule, "UTC")))
		p.at("timezone").fail(errorOf(schedule.ParseZone(cron.Timezone)))
	case cron.Timezone != "":
		p.at("timezone").failf("timezone has no effect on every; drop it, or give a schedule")
	}
}

func checkTraining(p place, job TrainingJob) {
	p.at("ranks").atLeast(job.Ranks, 0)
	switch {
	case job.Ranks == 0 || job.GPUs < 0:
		p.at("gpus").atLeast(job.GPUs, 1)
	case job.GPUs%job.Ranks != 0:
		p.at("gpus").failf("%d GPUs cannot be shared out among %d ranks; give a multiple", job.GPUs, job.Ranks)
	case job.GPUs == 0 && job.GPUType != "":
		p.at("gpu_type").failf("gpu_type has no effect without gpus; drop it")
	}
	if max(job.Ranks, job.GPUs, job.SpareRanks) > MaxRanks {
		p.failf("the job is over the limit of %d ranks; give fewer", MaxRanks)
	}
	checkReservation(p, job.CPULimit, job.MemoryLimitMB)
	p.at("spare_ranks").atLeast(job.SpareRanks, 0)
	p.at("max_restarts").atLeast(job.MaxRestarts, 0)
	if job.Data != nil {
		p.at("data", "dataset").required(job.Data.Dataset, "/data/train")
	}
	if checkpoint := job.Checkpoint; checkpoint != nil {
		p.at("checkpoint", "path").absolute(checkpoint.Path)
		p.at("checkpoint", "interval_secs").positive(checkpoint.Interval)
		p.at("checkpoint", "keep").atLeast(checkpoint.Keep, 1)
	}
}
