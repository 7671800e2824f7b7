package manifest

import (
	"cmp"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/paths"
	"github.com/compose-spec/compose-go/v2/types"

	"yoq/internal/container"
	"yoq/manifest/internal/compose"
)

// mounts returns the service's volumes, and those that it has from others.
func (s composeService) mounts() []Mount {
	if mounts, done := s.mounted[s.config.Name]; done {
		return mounts
	}
	s.mounted[s.config.Name] = nil // A cycle ends here, and is reported as one of dependencies.
	var mounts []Mount
	taken := map[string]bool{}
	for _, config := range s.config.Volumes {
		if m, ok := s.mount(config); ok {
			mounts, taken[m.Target] = append(mounts, m), true
		}
	}
	for _, from := range slices.Backward(s.config.VolumesFrom) {
		for _, m := range s.borrowedMounts(from) {
			if !taken[m.Target] {
				mounts, taken[m.Target] = append(mounts, m), true
			}
		}
	}
	s.mounted[s.config.Name] = mounts
	return mounts
}

func (s composeService) mount(config types.ServiceVolumeConfig) (_ Mount, ok bool) {
	at := s.at("volumes").Item(config.Target)
	m := Mount{Source: config.Source, Target: path.Clean(config.Target), ReadOnly: config.ReadOnly}
	switch config.Type {
	case types.VolumeTypeBind:
		m.Kind, m.Create = BindMount, bool(orZero(config.Bind).CreateHostPath)
		if !filepath.IsAbs(m.Source) {
			s.Errorf(at, "%.80q is a Windows path; write one of this machine", m.Source)
			return m, false
		}
		m.Source = filepath.Clean(m.Source)
		if path.Base(m.Source) == "docker.sock" {
			s.Warnf(at, "yoq does not serve Docker's API, so the service will not find yoq's containers there; remove it")
			m.Create = false // A directory in its place would keep Docker from starting.
		} else if !m.Create {
			s.warnIfMissing(at, m.Source)
		}
	case types.VolumeTypeVolume:
		m.Kind, m.NoCopy = NamedMount, orZero(config.Volume).NoCopy
		if m.Source == "" {
			m.Kind = AnonymousMount
		} else if !declared(s.composeApp, at, "volume", m.Source, s.Volumes) {
			return m, false
		}
	case types.VolumeTypeTmpfs:
		m.Kind, m.Source = TmpfsMount, ""
		if size := orZero(config.Tmpfs).Size; size > 0 {
			m.Options = append(m.Options, fmt.Sprint("size=", int64(size)))
		}
		if mode := orZero(config.Tmpfs).Mode; mode != 0 {
			m.Options = append(m.Options, fmt.Sprintf("mode=%o", mode))
		}
	case types.VolumeTypeImage, types.VolumeTypeCluster, types.VolumeTypeNamedPipe:
		s.Warnf(at.Key("type"), "%s is not supported, so nothing is mounted at %s; use bind, volume or tmpfs", config.Type, m.Target)
		return m, false
	default:
		s.Errorf(at.Key("type"), "unknown type %.80q; use bind, volume or tmpfs", config.Type)
		return m, false
	}
	if !path.IsAbs(m.Target) {
		s.Errorf(at, "the target %.80q is not absolute; start it with /", config.Target)
		return m, false
	}
	return m, true
}

// borrowedMounts returns what "service[:ro]" in volumes_from gives.
func (s composeService) borrowedMounts(from string) (mounts []Mount) {
	at := s.at("volumes_from").Item(from)
	if strings.HasPrefix(from, types.ContainerPrefix) {
		s.Warnf(at, "%.80q is not supported, so none of its volumes is mounted; declare them as external", from)
		return nil
	}
	name, access, _ := strings.Cut(from, ":")
	if _, known := s.Services[name]; !known {
		return nil // It is reported as a dependency.
	}
	if access != "" && access != "ro" && access != "rw" {
		s.Errorf(at, "unknown access %.80q; use ro or rw", access)
	}
	theirs := s.service(name).mounts()
	if len(theirs) == 0 || slices.ContainsFunc(theirs, func(m Mount) bool { return m.Kind == AnonymousMount }) {
		s.Warnf(at, "the anonymous volumes of %s and of its image are not shared; give them names", name)
	}
	for _, m := range theirs {
		if m.Kind == BindMount || m.Kind == NamedMount {
			m.ReadOnly = m.ReadOnly || access == "ro"
			mounts = append(mounts, m)
		}
	}
	return mounts
}

func (s composeService) tmpfs() (mounts []Mount) {
	for _, spec := range s.config.Tmpfs {
		if m, err := container.ParseTmpfs(spec); err != nil {
			s.Errorf(s.at("tmpfs").Item(spec), "%v", err)
		} else {
			mounts = append(mounts, Mount{Kind: TmpfsMount, Target: m.Target, Options: m.Options})
		}
	}
	return mounts
}

func (c *composeApp) volumes() (volumes []Volume) {
	used := map[string]bool{}
	for _, mounts := range c.mounted {
		for _, m := range mounts {
			used[m.Source] = true
		}
	}
	for _, name := range sortedKeys(c.Volumes) {
		config := c.Volumes[name]
		v := Volume{Name: name, Driver: LocalDriver, StoredAs: c.ownName(name, config.Name), External: bool(config.External), Labels: config.Labels}
		if len(config.DriverOpts) > 0 {
			c.applyDriverOptions(&v, config)
		}
		if used[name] || !v.External { // One that no enabled service mounts need not exist.
			volumes = append(volumes, v)
		}
	}
	return volumes
}

// applyDriverOptions understands those of Docker's local driver, which are mount(8)'s arguments.
func (c *composeApp) applyDriverOptions(v *Volume, config types.VolumeConfig) {
	at := compose.Path{"volumes", v.Name, "driver_opts"}
	kind, device, options := config.DriverOpts["type"], config.DriverOpts["device"], strings.Split(config.DriverOpts["o"], ",")
	switch {
	case v.External:
		c.Errorf(at, "an external volume exists already; remove them")
		return
	case cmp.Or(config.Driver, "local") != "local":
		c.Warnf(at, "not supported, so they have no effect; remove them")
		return
	case kind == "nfs" || kind == "nfs4":
		c.applyNFSOptions(v, kind, device, options)
	case slices.Contains(options, "bind") || slices.Contains(options, "rbind"):
		if device == "" {
			c.Errorf(at, "a bind names no directory; set device")
			return
		}
		v.Driver, v.Path = HostDriver, paths.ExpandUser(device)
		if !filepath.IsAbs(v.Path) {
			v.Path = filepath.Join(c.WorkingDir, v.Path)
		}
		if slices.ContainsFunc(options, func(o string) bool { return o != "bind" && o != "rbind" && o != "rw" }) {
			c.Warnf(at.Key("o"), "only bind applies, and %s; use :ro where the volume is mounted", compose.LessIsolation)
		}
	default:
		c.Warnf(at, "only nfs and bind are supported, so the data is kept in a local volume; mount the storage on the host and bind it")
		return
	}
	for key := range config.DriverOpts {
		if key != "type" && key != "device" && key != "o" {
			c.Warnf(at.Key(key), "not supported, so it has no effect; remove it")
		}
	}
}

func (c *composeApp) applyNFSOptions(v *Volume, kind, device string, options []string) {
	server, export := "", device
	if i := strings.Index(device, ":/"); i >= 0 {
		server, export = strings.Trim(device[:i], "[]"), device[i+1:]
	}
	var rest []string
	for _, option := range options {
		if address, ok := strings.CutPrefix(option, "addr="); ok {
			server = address
		} else if option != "" {
			rest = append(rest, option)
		}
	}
	if server == "" || !path.IsAbs(export) {
		c.Errorf(compose.Path{"volumes", v.Name, "driver_opts"}, `nfs needs a server and an export; set o: addr=SERVER and device: ":/export"`)
		return
	}
	if kind == "nfs4" && !slices.ContainsFunc(rest, func(o string) bool { return strings.Contains(o, "vers=") }) {
		rest = append(rest, "vers=4")
	}
	v.Driver, v.Server, v.Path, v.Options = NFSDriver, server, export, strings.Join(rest, ",")
}
