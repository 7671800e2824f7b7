// Package container describes what a user wants of a container, and parses
// the ways in which they write it.
package container

import (
	"errors"
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/opencontainers/runtime-spec/specs-go"

	"yoq/internal/gpu"
	"yoq/network"
)

// Config is all that is needed to start a container again. It is stored as
// JSON, so a key's meaning never changes, and a new key's zero value must
// mean what its absence did.
type Config struct {
	// Image is the reference as the user gave it, or the root directory.
	Image string `json:"image"`
	// Rootfs is set if a directory stands for the image.
	Rootfs string `json:"rootfs,omitempty"`

	Entrypoint  []string          `json:"entrypoint"`
	Command     []string          `json:"command"`
	Env         []string          `json:"env"`
	User        string            `json:"user"`
	Groups      []string          `json:"groups"`
	WorkDir     string            `json:"working_dir"`
	Hostname    string            `json:"hostname"`
	Labels      map[string]string `json:"labels"`
	Terminal    bool              `json:"tty"`
	Interactive bool              `json:"interactive"`
	Init        bool              `json:"init"`

	Network NetworkMode    `json:"network"`
	Ports   []network.Port `json:"ports"`
	// PublishAll also publishes Exposed, and what the image exposes.
	PublishAll bool              `json:"publish_all"`
	Exposed    []network.Port    `json:"exposed"`
	DNSSearch  []string          `json:"dns_search"`
	Sysctls    map[string]string `json:"sysctls"`
	ExtraHosts []Host            `json:"extra_hosts"`
	DNS        []netip.Addr      `json:"dns"`
	// Aliases are the services that it is a backend of, in lower case.
	Aliases []string `json:"aliases,omitempty"`
	// Collective gives priority to its traffic with other training ranks.
	Collective bool `json:"collective,omitempty"`

	GPUs *gpu.Request `json:"gpus,omitempty"`
	Mesh *Mesh        `json:"mesh,omitempty"`

	Mounts   []Mount      `json:"mounts"`
	Devices  []Device     `json:"devices"`
	ReadOnly bool         `json:"read_only"`
	ShmSize  int64        `json:"shm_size"`
	Secrets  []Secret     `json:"secrets,omitempty"`
	Files    []File       `json:"files,omitempty"`
	Configs  []ConfigFile `json:"configs,omitempty"`

	Capabilities []string            `json:"capabilities"`
	KeepID       bool                `json:"keep_id"`
	Ulimits      []specs.POSIXRlimit `json:"ulimits"`
	Limits       Limits              `json:"limits"`

	StopSignal  string        `json:"stop_signal"`
	StopTimeout time.Duration `json:"stop_timeout_ns"` // negative: wait for ever
	Restart     RestartPolicy `json:"restart"`
	AutoRemove  bool          `json:"auto_remove"`
	Log         LogLimits     `json:"log"`

	Box *Box `json:"box,omitempty"`

	// The rest is for an app's containers.
	Role     *Role     `json:"role,omitempty"`
	Networks []Network `json:"networks,omitempty"`
	// PortGroup has it share its ports with the others that name it.
	PortGroup string `json:"port_group,omitempty"`
	// OwnNames lead to its own address, in /etc/hosts.
	OwnNames []string `json:"own_names,omitempty"`
	Probe    *Probe   `json:"probe,omitempty"`
	// ReadyTimeout, if set, is how long it may take to say READY=1.
	ReadyTimeout time.Duration `json:"ready_timeout_ns,omitempty"`
	// AlwaysResolves keeps its services in DNS while it is not healthy.
	AlwaysResolves bool `json:"always_resolves,omitempty"`
	Peer           Peer `json:"peer,omitempty"`
}

// Defaults returns the configuration of a container given no flags.
func Defaults() Config {
	return Config{
		Network:      Bridge,
		ShmSize:      defaultShmSize,
		Capabilities: defaultCapabilities(),
		StopTimeout:  5 * time.Second,
		Restart:      RestartPolicy{When: Never},
		Log:          LogLimits{MaxSize: 10 << 20, MaxFiles: 3},
	}
}

// Args returns the program and its arguments.
func (c Config) Args() []string {
	return append(slices.Clip(c.Entrypoint), c.Command...)
}

// Validate refuses settings that contradict each other.
func (c Config) Validate() error {
	switch {
	case c.AutoRemove && c.Restart.When != Never:
		return errors.New("--rm and --restart exclude each other; drop one")
	case (len(c.Ports) > 0 || c.PublishAll) && c.Network != Bridge:
		return fmt.Errorf("ports are published from the bridge, not with --network %s; drop one", c.Network)
	case len(c.Aliases) > 0 && c.Network != Bridge:
		return fmt.Errorf("--network-alias joins a service on the bridge, not with --network %s; drop one", c.Network)
	case c.Collective && c.Network != Bridge:
		return fmt.Errorf("--collective marks traffic on the bridge, not with --network %s; drop one", c.Network)
	case (c.Peer == PeerWarn || c.Peer == PeerRequire) && c.Network != Bridge:
		return fmt.Errorf("tls.peer is checked on the bridge, not with the network %s; drop one", c.Network)
	case c.GPUs != nil && slices.ContainsFunc(c.Devices, func(d Device) bool { return strings.HasPrefix(d.Source, gpu.CDIPrefix) }):
		return errors.New("--gpus and a device nvidia.com/gpu both ask for GPUs; drop one")
	case len(c.Sysctls) > 0 && c.Network == HostNetwork:
		return errors.New("--sysctl would change the host's network with --network host; drop one")
	case c.WorkDir != "" && !path.IsAbs(c.WorkDir):
		return fmt.Errorf("working directory %q is not absolute; start it with /", c.WorkDir)
	case c.Hostname != "" && (len(c.Hostname) > 64 || !isDomain(c.Hostname)):
		return fmt.Errorf("bad hostname %q; use at most 64 letters, digits, dots and hyphens", c.Hostname)
	}
	texts := slices.Concat(c.Args(), c.Env, []string{c.Image, c.WorkDir})
	targets := map[string]bool{}
	for _, m := range c.Mounts {
		texts = append(texts, m.Source, m.Target)
		if targets[m.Target] {
			return fmt.Errorf("two mounts have the target %s; drop one", m.Target)
		}
		targets[m.Target] = true
	}
	// JSON would store it changed.
	if i := slices.IndexFunc(texts, func(s string) bool { return !utf8.ValidString(s) }); i >= 0 {
		return fmt.Errorf("%.40q is not UTF-8; convert it", texts[i])
	}
	return c.validateFiles()
}
