package manifest

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/compose-spec/compose-go/v2/types"

	"yoq/internal/container"
	"yoq/manifest/internal/compose"
)

func (s composeService) workload() Workload {
	c := s.config
	w := Workload{
		Name: c.Name, Image: s.image(), Build: s.build(), Platform: c.Platform,
		Entrypoint: c.Entrypoint, Command: c.Command,
		WorkingDir: c.WorkingDir, User: c.User,
		Secrets: s.secretUses(), NetworkMode: s.networkMode(), Networks: s.memberships(), Options: s.options(),
	}
	if c.Image == "" && c.Build == nil && !s.Damaged("services", c.Name) {
		s.Errorf(s.at(), "there is nothing to run; set image or build")
	}
	if c.PullPolicy == types.PullPolicyAlways || c.PullPolicy == types.PullPolicyNever {
		w.Pull = c.PullPolicy
	}
	if platforms := orZero(c.Build).Platforms; len(platforms) == 1 && w.Platform == "" {
		w.Platform = platforms[0]
	} else if slices.ContainsFunc(platforms, func(p string) bool { return p != w.Platform }) {
		s.Warnf(s.at("build", "platforms"), "only %s is built; choose one with platform", cmp.Or(w.Platform, "this machine's"))
	}
	for _, name := range sortedKeys(c.Environment) {
		if value := c.Environment[name]; value != nil {
			w.Env = append(w.Env, name+"="+*value)
		}
	}
	binds, files, stored := s.configs()
	w.Volumes, w.Files, w.Configs = slices.Concat(s.mounts(), s.tmpfs(), binds), files, stored
	w.DependsOn, w.Dependencies = s.dependencies()
	w.Memory, w.Pids, w.CPUs = s.limits()
	return w
}

func (s composeService) image() string {
	return cmp.Or(s.config.Image, builtImageName(s.Name, s.config.Name))
}

func (s composeService) build() *Build {
	config := s.config.Build
	if config == nil {
		return nil
	}
	at := s.at("build")
	switch remote := compose.IsRemote(config.Context); {
	case remote && s.config.Image != "":
		s.Warnf(at.Key("context"), "a remote context is not fetched, so %s is pulled instead; clone it to build it", s.config.Image)
		return nil
	case remote:
		s.Errorf(at.Key("context"), "a remote context is not fetched; clone it and give its path")
		return nil
	}
	b := &Build{
		Context: cmp.Or(config.Context, s.WorkingDir), File: config.Dockerfile, Inline: config.DockerfileInline, Target: config.Target,
		Labels: config.Labels, Tags: config.Tags, NoCache: config.NoCache, Pull: config.Pull,
		Contexts: s.buildContexts(), Secrets: s.buildSecrets(),
	}
	s.warnIfMissing(at.Key("context"), b.Context)
	if b.File != "" && b.Inline != "" {
		s.Errorf(at.Key("dockerfile_inline"), "dockerfile is set too; keep one of them")
		b.File = ""
	}
	if b.File != "" && !filepath.IsAbs(b.File) {
		b.File = filepath.Join(b.Context, b.File)
	}
	if len(config.Args) > 0 {
		b.Args = config.Args.ToMapping()
	}
	if config.Network == "host" || config.Network == "none" {
		b.Network = config.Network
	}
	return b
}

func (s composeService) buildContexts() (contexts map[string]string) {
	for name, value := range s.config.Build.AdditionalContexts {
		at := s.at("build", "additional_contexts", name)
		if other, ok := strings.CutPrefix(value, types.ServicePrefix); ok {
			config, disabled := s.DisabledServices[other]
			if !disabled {
				if !declared(s.composeApp, at, "service", other, s.Services) {
					continue
				}
				config = s.Services[other]
			}
			config.Name = other
			value = "docker-image://" + composeService{s.composeApp, config}.image()
		} else if compose.IsRemote(value) && !strings.HasPrefix(value, "docker-image://") {
			s.Errorf(at, "a remote context is not fetched; give a directory, or docker-image://IMAGE")
			continue
		}
		put(&contexts, name, value)
	}
	return contexts
}

// put sets a key in a map, which stays nil until it has one.
func put[V any](m *map[string]V, key string, value V) {
	if *m == nil {
		*m = map[string]V{}
	}
	(*m)[key] = value
}

// warnIfMissing is no error, since a file may be made between validating and starting.
func (c *composeApp) warnIfMissing(at compose.Path, path string) {
	if _, err := os.Stat(path); os.IsNotExist(err) {
		c.Warnf(at, "%s does not exist; create it before you start the app", path)
	}
}

func (s composeService) options() Options {
	c := s.config
	o := Options{
		ContainerName: c.ContainerName, Hostname: c.Hostname, Labels: c.Labels,
		Init: orZero(c.Init), TTY: c.Tty, Interactive: c.StdinOpen, ReadOnly: c.ReadOnly, KeepID: c.UserNSMode == "keep-id",
		ShmSize: int64(c.ShmSize), CPUWeight: s.cpuWeight(), StopTimeout: new(Duration(10 * time.Second)), GroupAdd: c.GroupAdd,
		CapAdd: c.CapAdd, CapDrop: c.CapDrop, StopSignal: c.StopSignal, DNSSearch: c.DNSSearch,
		DNS:        slices.DeleteFunc(slices.Clone(c.DNS), func(server string) bool { return server == "" }), // as ${DNS:-} gives
		ExtraHosts: s.extraHosts(), Devices: s.devices(), Ulimits: s.ulimits(), Sysctls: s.sysctls(), LogOptions: s.logOptions(),
	}
	if c.StopGracePeriod != nil {
		*o.StopTimeout = s.duration(c.StopGracePeriod, "stop_grace_period")
	}
	if o.ShmSize < 0 {
		s.Errorf(s.at("shm_size"), "%d is negative; write a size such as 256m", o.ShmSize)
		o.ShmSize = 0
	}
	return o
}

func (s composeService) extraHosts() (hosts []string) {
	for _, name := range sortedKeys(s.config.ExtraHosts) {
		for _, address := range s.config.ExtraHosts[name] {
			hosts = append(hosts, name+":"+address)
		}
	}
	return hosts
}

func (s composeService) devices() (devices []string) {
	for _, d := range s.config.Devices {
		at, spec := s.at("devices").Item(d.Source), d.Source+":"+cmp.Or(d.Target, d.Source)
		if !filepath.IsAbs(d.Source) && strings.Contains(d.Source, "=") {
			devices = append(devices, d.Source)
		} else if _, err := container.ParseDevice(spec); err != nil {
			s.Errorf(at, "%v", err)
		} else if _, err := container.ParseDevice(spec + ":" + cmp.Or(d.Permissions, "rw")); err != nil {
			s.Warnf(at, "%s is not passed in: %v", d.Source, err)
		} else {
			devices = append(devices, spec)
		}
	}
	return devices
}

func (s composeService) sysctls() (sysctls []string) {
	for _, name := range sortedKeys(s.config.Sysctls) {
		at, setting := s.at("sysctls", name), name+"="+s.config.Sysctls[name]
		if s.networkMode() == "host" {
			s.Warnf(at, "is not set, as the network is the host's; set it on the host")
		} else if err := new(container.Config).SetSysctl(setting); err != nil {
			s.Warnf(at, "is not set, as only net.* can be; remove it")
		} else {
			sysctls = append(sysctls, setting)
		}
	}
	return sysctls
}

func (s composeService) logOptions() (options []string) {
	config := orZero(s.config.Logging).Options
	for _, name := range sortedKeys(config) {
		at, option := s.at("logging", "options", name), name+"="+config[name]
		if name != "max-size" && name != "max-file" {
			s.Warnf(at, "not supported, so it has no effect; only max-size and max-file are")
		} else {
			options = append(options, option)
		}
	}
	return options
}
