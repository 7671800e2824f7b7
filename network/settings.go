package network

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
)

// Settings shape a bridge.
type Settings struct {
	// Subnet holds the containers' addresses, and Services the virtual ones.
	Subnet   netip.Prefix `json:"subnet"`
	Services netip.Prefix `json:"services"`
	// XDP lets root map published ports in the uplink's driver.
	XDP bool `json:"xdp"`
	// Cluster, on a host that is in one, holds every host's Subnet. MTU is
	// then that of the [Overlay] and of containers' links.
	Cluster netip.Prefix `json:"cluster,omitzero"`
	MTU     int          `json:"mtu,omitempty"`
}

// containers holds all that rules and isolation take for containers.
func (s Settings) containers() netip.Prefix { return cmp.Or(s.Cluster, s.Subnet) }

// DefaultSettings returns those of a registry that was never configured.
func DefaultSettings() Settings {
	return Settings{Subnet: Subnet(), Services: netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 43, 0, 0}), 16), XDP: true}
}

// Validate refuses ranges that cannot work.
func (s Settings) Validate() error {
	for _, r := range []netip.Prefix{s.Subnet, s.Services} {
		first := r.Addr()
		switch {
		case !first.Is4() || r.Bits() < 8 || r.Bits() > 28:
			return fmt.Errorf("%s cannot be used; give an IPv4 range from /8 to /28, such as 172.30.0.0/16", r)
		case r != r.Masked():
			return fmt.Errorf("%s is not the start of a range; write %s", r, r.Masked())
		case !first.IsGlobalUnicast() || first.As4()[0] == 0 || first.As4()[0] >= 240:
			return fmt.Errorf("%s is reserved; give a private range, such as 172.30.0.0/16", r)
		case r.Overlaps(netip.MustParsePrefix("10.0.2.0/24")):
			return fmt.Errorf("%s overlaps 10.0.2.0/24, which the rootless uplink has; give another range", r)
		}
	}
	if s.containers().Overlaps(s.Services) {
		return fmt.Errorf("the subnet %s overlaps the services' range %s; give two that are apart", s.containers(), s.Services)
	}
	// XDP goes round the NAT by which another host's replica answers through this one.
	if s.Cluster.IsValid() && (s.XDP || !s.Cluster.Contains(s.Subnet.Addr())) {
		return errors.New("this host is in a cluster, which gives it its subnet and needs XDP off; `yoq cluster leave` takes it out")
	}
	return nil
}

type settingsFile struct {
	Version int `json:"version"`
	Settings
}

const settingsVersion = 1

func (r *Registry) settingsPath() string { return filepath.Join(r.dir, "settings") }

// Settings returns those in force.
func (r *Registry) Settings() (Settings, error) {
	data, err := os.ReadFile(r.settingsPath())
	if errors.Is(err, fs.ErrNotExist) {
		return DefaultSettings(), nil
	}
	var file settingsFile
	if err == nil {
		err = json.Unmarshal(data, &file)
	}
	if err == nil && file.Version != settingsVersion {
		err = fmt.Errorf("it has format %d, not %d", file.Version, settingsVersion)
	}
	if err == nil {
		err = file.Validate()
	}
	if err != nil {
		return Settings{}, fmt.Errorf("read %s: %w; stop all containers and delete it", r.settingsPath(), err)
	}
	return file.Settings, nil
}

// Configure puts s in force. The ranges can change only while there is no
// endpoint; a [Host] that has the old ones is then [Host.Outdated].
func (r *Registry) Configure(s Settings) error {
	if err := s.Validate(); err != nil {
		return err
	}
	lock, err := r.lock()
	if err != nil {
		return err
	}
	defer unlock(lock)

	old, err := r.Settings()
	if err != nil || old == s {
		return err
	}
	if old.Subnet != s.Subnet || old.Services != s.Services || old.Cluster != s.Cluster {
		if records, err := r.records(); err != nil {
			return err
		} else if len(records) > 0 {
			return fmt.Errorf("containers are running on %s with services in %s; stop them all before the ranges change",
				old.Subnet, old.Services)
		}
		if err := errors.Join(os.RemoveAll(r.servicesDir()), os.RemoveAll(r.remoteDir())); err != nil {
			return err
		}
	}
	return writeJSON(r, r.settingsPath(), settingsFile{settingsVersion, s})
}
