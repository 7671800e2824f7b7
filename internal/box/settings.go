package box

import (
	"cmp"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"yoq/image"
	"yoq/internal/container"
	"yoq/network"
)

// Settings are what a box is made with. Each is left to the next source if it is zero.
type Settings struct {
	Image, Backend, Description string
	Memory                      int64
	CPUs                        *float64
	Ports                       []network.Port
	// Allow, unlike the rest, can change afterwards.
	Allow []string
}

func (s Settings) or(other Settings) Settings {
	s.Image = cmp.Or(s.Image, other.Image)
	s.Backend = cmp.Or(s.Backend, other.Backend)
	s.Description = cmp.Or(s.Description, other.Description)
	s.Memory = cmp.Or(s.Memory, other.Memory)
	s.CPUs = cmp.Or(s.CPUs, other.CPUs)
	if s.Ports == nil {
		s.Ports = other.Ports
	}
	if s.Allow == nil {
		s.Allow = other.Allow
	}
	return s
}

func settingsOf(c container.Config) Settings {
	return Settings{c.Image, c.Box.Runtime(), c.Box.Description, c.Limits.Memory, &c.Limits.CPUs, c.Ports, c.Box.Allow}
}

// differences names those of s that a box was not made with.
func (s Settings) differences(c container.Config) (names []string) {
	has := settingsOf(c)
	wants := s.or(has)
	for name, same := range map[string]bool{
		"image": wants.Image == has.Image, "backend": wants.Backend == has.Backend, "memory": wants.Memory == has.Memory,
		"cpus": *wants.CPUs == *has.CPUs, "publish": slices.Equal(wants.Ports, has.Ports),
	} {
		if !same {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// ParseImage refuses a directory, which elsewhere can stand for an image.
func ParseImage(name string) (string, error) {
	if container.IsPath(name) {
		return "", fmt.Errorf("%.80q is a path on the host; name an image", name)
	}
	_, err := image.ParseReference(name)
	return name, err
}

// ParseBackend takes a runtime's name or path. The box will be entered from other directories too.
func ParseBackend(name string) (string, error) {
	if strings.Contains(name, "/") {
		return filepath.Abs(name)
	}
	return name, nil
}

// ParseCPUs parses a number of processors; 0 is no limit.
func ParseCPUs(text string) (*float64, error) {
	if n, err := strconv.ParseFloat(text, 64); err == nil && n == 0 {
		return new(0.0), nil
	}
	cpus, err := container.ParseCPUs(text)
	return &cpus, err
}

// ParseMemory takes a bare number for MiB; 0 is no limit.
func ParseMemory(text string) (int64, error) {
	if _, err := strconv.ParseUint(text, 10, 64); err == nil {
		text += "m"
	}
	return container.ParseMemory(text)
}

// ParsePorts parses "[HOST:]PORT" between commas. They listen on loopback.
func ParsePorts(list string) (ports []network.Port, _ error) {
	loopback := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	for entry := range strings.SplitSeq(list, ",") {
		outer, inner, remapped := strings.Cut(strings.TrimSpace(entry), ":")
		if !remapped {
			inner = outer
		}
		host, hostErr := strconv.ParseUint(outer, 10, 16)
		port, portErr := strconv.ParseUint(inner, 10, 16)
		if hostErr != nil || portErr != nil || host == 0 || port == 0 {
			return nil, fmt.Errorf("bad port %.40q; write PORT or HOST_PORT:PORT, which listens on 127.0.0.1", strings.TrimSpace(entry))
		}
		ports = append(ports, network.Port{HostIP: loopback, Host: uint16(host), Container: uint16(port), Protocol: network.TCP})
	}
	return ports, nil
}

// ParseAllow parses rules' targets between commas.
func ParseAllow(list string) (targets []string, _ error) {
	for entry := range strings.SplitSeq(list, ",") {
		target, err := network.ParseTarget(strings.TrimSpace(entry))
		if err != nil {
			return nil, err
		}
		targets = append(targets, target)
	}
	return targets, nil
}
