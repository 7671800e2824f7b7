package app

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"yoq/internal/container"
	"yoq/manifest"
	"yoq/network"
)

// A translator describes a snapshot's workloads as containers.
type translator struct {
	manifest.Snapshot
	sensitive bool
	volumes   map[string]string // their names in the engine
	// names are all that mean a workload of the app.
	names []string
	// rushed are the services that something starts without waiting for.
	rushed map[string]bool
}

func newTranslator(s manifest.Snapshot, sensitive bool) translator {
	t := translator{Snapshot: s, sensitive: sensitive, volumes: map[string]string{}, rushed: map[string]bool{}}
	for _, v := range s.Volumes {
		t.volumes[v.Name] = volumeName(s.App, v)
	}
	for _, w := range workloadsOf(s) {
		t.names = append(t.names, w.Name)
		for _, aliases := range w.Networks {
			t.names = append(t.names, aliases...)
		}
		for name, d := range w.Dependencies {
			t.rushed[name] = t.rushed[name] || d.StartOnly
		}
	}
	t.names = dnsNames(t.names)
	return t
}

func dnsNames(names []string) []string {
	lower := make([]string, len(names))
	for i, name := range names {
		lower[i] = strings.ToLower(name)
	}
	slices.Sort(lower)
	return slices.Compact(lower)
}

func parseAll[T any](errs *error, texts []string, parse func(string) (T, error)) (values []T) {
	for _, text := range texts {
		value, err := parse(text)
		values, *errs = append(values, value), errors.Join(*errs, err)
	}
	return values
}

// config leaves out what depends on the replica, and on the other workloads.
func (t translator) config(w workload, image v1.Config, r Record) (c container.Config, err error) {
	c = container.Defaults()
	c.Image, c.Entrypoint, c.Command, c.Env = w.Image, w.Entrypoint, w.Command, w.Env
	c.User, c.Groups, c.WorkDir, c.Hostname, c.KeepID = w.User, w.GroupAdd, w.WorkingDir, w.Hostname, w.KeepID
	c.Terminal, c.Interactive, c.Init, c.ReadOnly = w.TTY, w.Interactive, w.Init, w.ReadOnly
	c.Limits = container.Limits{Memory: w.Memory, Pids: w.Pids, CPUs: w.CPUs, CPUWeight: w.CPUWeight}
	c.ShmSize, c.StopSignal = cmp.Or(w.ShmSize, c.ShmSize), w.StopSignal
	if w.StopTimeout != nil {
		c.StopTimeout = time.Duration(*w.StopTimeout)
	}
	c.Labels = map[string]string{container.AppLabel: t.App, container.ServiceLabel: w.Name}
	maps.Copy(c.Labels, w.Labels)
	c.Capabilities = container.AdjustCapabilities(parseAll(&err, w.CapAdd, container.ParseCapability), parseAll(&err, w.CapDrop, container.ParseCapability))
	c.Devices = parseAll(&err, w.Devices, container.ParseDevice)
	c.GPUs = w.gpus
	c.Ulimits = parseAll(&err, w.Ulimits, container.ParseUlimit)
	c.ExtraHosts = parseAll(&err, w.ExtraHosts, container.ParseHost)
	c.DNS, c.DNSSearch = parseAll(&err, w.DNS, container.ParseAddr), parseAll(&err, w.DNSSearch, container.ParseDomain)
	for _, s := range w.Sysctls {
		err = errors.Join(err, c.SetSysctl(s))
	}
	for _, s := range w.LogOptions {
		err = errors.Join(err, c.Log.Set(s))
	}
	t.addStorage(&c, w, r)
	c.Network = cmp.Or(container.NetworkMode(w.NetworkMode), container.Bridge)
	if c.Network == container.Bridge {
		t.addNetworks(&c, w)
	}

	switch s := w.service; s.Restart {
	case manifest.Always:
		c.Restart.When = container.Always
	case manifest.OnFailure:
		c.Restart = container.RestartPolicy{When: container.OnFailure, Limit: s.MaxRestarts}
	}
	c.ReadyTimeout, c.Probe = time.Duration(w.service.ReadyTimeout), probeOf(w.service.HealthCheck, image.Healthcheck)
	addIdentity(&c, w, r.Identities)
	if err = cmp.Or(err, c.Validate()); err != nil {
		return c, fmt.Errorf("%s: %w", w.Name, err)
	}
	return c, nil
}

func (t translator) addStorage(c *container.Config, w workload, r Record) {
	for _, m := range w.Volumes {
		mount := container.Mount{Type: container.VolumeMount, Target: m.Target, ReadOnly: m.ReadOnly, NoCopy: m.NoCopy, Options: m.Options}
		switch m.Kind {
		case manifest.BindMount:
			mount.Type, mount.Source, mount.Sensitive = container.BindMount, m.Source, t.sensitive
		case manifest.NamedMount:
			mount.Source = t.volumes[m.Source]
		case manifest.TmpfsMount:
			mount.Type = container.TmpfsMount
		}
		c.Mounts = append(c.Mounts, mount)
	}
	for _, s := range w.Secrets {
		c.Secrets = append(c.Secrets, container.Secret{Name: secretName(t.Snapshot, s.Name), Target: s.Target, Env: s.Env, UID: s.UID, GID: s.GID, Mode: s.Mode})
	}
	for _, f := range w.Files {
		c.Files = append(c.Files, container.File{Target: f.Target, Content: f.Content, UID: f.UID, GID: f.GID, Mode: f.Mode})
	}
	for _, f := range w.Configs {
		c.Configs = append(c.Configs, container.ConfigFile{ConfigRef: r.configOf(w.Name, f), Target: f.Target, UID: f.UID, GID: f.GID, Mode: f.Mode, Signal: f.Signal})
	}
}

func (t translator) addNetworks(c *container.Config, w workload) {
	c.Aliases = []string{QualifiedName(t.App, w.Name)}
	if len(t.Networks) == 0 {
		c.Networks = []container.Network{{Membership: network.Membership{Name: t.App}, Aliases: dnsNames([]string{w.Name})}}
	}
	for _, n := range t.Networks {
		if aliases, joined := w.Networks[n.Name]; joined {
			membership := network.Membership{Name: cmp.Or(n.SharedAs, t.App+"_"+n.Name), Isolated: true, Internal: n.Internal}
			c.Networks = append(c.Networks, container.Network{Membership: membership, Aliases: dnsNames(append([]string{w.Name}, aliases...))})
		}
	}
	// With the app as the group, a port can pass from one service to another.
	// But two that each ask for any free port must not be given the same.
	group := t.App + ".yoq"
	for _, p := range w.service.Ports {
		if p.Host == 0 || p.HostLast != 0 {
			group = c.Aliases[0]
		}
		c.PortGroup = group
		c.Ports = append(c.Ports, network.Port{
			HostIP: p.HostIP, Host: p.Host, HostLast: p.HostLast, Container: p.Container, Protocol: cmp.Or(network.Protocol(p.Protocol), network.TCP),
		})
	}
}

// addNeeds says what a node must have. A worker or a cron has set aside only the limits that it names.
func (t translator) addNeeds(r *Replica, w workload) {
	r.Transfer.Platform, r.CPU, r.MemoryMB = w.Platform, int64(w.CPUs*1000), max(w.Memory, 0)>>20
	if s := w.service; w.kind == container.Service {
		r.CPU, r.MemoryMB, r.RequiredLabels = s.CPULimit, s.MemoryLimitMB, s.RequiredLabels
	} else if w.kind == container.Training {
		r.CPU, r.MemoryMB = w.job.CPULimit, w.job.MemoryLimitMB
	}
	for _, v := range t.Volumes {
		if slices.ContainsFunc(w.Volumes, func(m manifest.Mount) bool { return m.Kind == manifest.NamedMount && m.Source == v.Name }) {
			r.Volumes = append(r.Volumes, volumeOf(t.App, v))
		}
	}
}

// situate adds what follows from the rest of the app. A change to that alone replaces no container.
func (t translator) situate(c *container.Config, w workload) {
	c.AlwaysResolves = t.rushed[w.Name]
	for i := range c.Networks {
		c.Networks[i].Reserved = t.names
		// Under Docker a server can listen on its own name, which a virtual address would not allow.
		if c.Networks[i].Isolated && w.service.Replicas == 1 {
			c.OwnNames = dnsNames(append(c.OwnNames, c.Networks[i].Aliases...))
		}
	}
}

func probeOf(check *manifest.HealthCheck, image *v1.HealthConfig) *container.Probe {
	if check == nil {
		return nil
	}
	p := &container.Probe{
		Kind: container.ProbeKind(check.Kind), Port: check.Port, Path: check.Path, Service: check.Service, Command: check.Command,
		Interval: time.Duration(check.Interval), Timeout: time.Duration(check.Timeout), StartPeriod: time.Duration(check.StartPeriod),
		Retries: check.Retries, Restart: check.RestartUnhealthy,
	}
	if check.Kind != manifest.ImageProbe {
		return p
	}
	if image == nil || len(image.Test) < 2 { // none, or NONE
		return nil
	}
	p.Kind, p.Command = container.ExecProbe, image.Test[1:]
	if image.Test[0] == "CMD-SHELL" {
		p.Command = append([]string{"/bin/sh", "-c"}, p.Command...)
	}
	// The last are Docker's defaults.
	p.Interval, p.Timeout = cmp.Or(p.Interval, image.Interval, 30*time.Second), cmp.Or(p.Timeout, image.Timeout, 30*time.Second)
	p.StartPeriod, p.Retries = cmp.Or(p.StartPeriod, image.StartPeriod), cmp.Or(p.Retries, image.Retries, 3)
	return p
}
