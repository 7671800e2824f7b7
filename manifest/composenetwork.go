package manifest

import (
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/types"

	"yoq/internal/container"
	"yoq/manifest/internal/compose"
)

// networkOwner is the service whose networks this one is to be on: itself, unless it asks to share another's.
func (s composeService) networkOwner() types.ServiceConfig {
	if name, ok := strings.CutPrefix(s.config.NetworkMode, types.ServicePrefix); ok {
		return s.Services[name]
	}
	return s.config
}

func (s composeService) networkMode() string {
	if mode := s.networkOwner().NetworkMode; mode == "host" || mode == "none" {
		return mode
	}
	return ""
}

// memberships are none on Docker's default bridge, which is open to other containers and has no services' names.
func (s composeService) memberships() map[string][]string {
	c, owner := s.config, s.networkOwner()
	networks := owner.Networks
	switch mode := c.NetworkMode; {
	case mode != "" && len(c.Networks) > 0:
		s.Errorf(s.at("network_mode"), "networks is set too; keep one of them")
	case strings.HasPrefix(mode, types.ServicePrefix), strings.HasPrefix(mode, types.ContainerPrefix):
		s.Warnf(s.at("network_mode"), "%.80q is not supported, so the service has its own localhost and its own way out, "+
			"and %s; reach the other by name", mode, compose.LessIsolation)
	case !slices.Contains([]string{"", "host", "none", "bridge", "default"}, mode):
		s.Warnf(s.at("network_mode"), "%.80q is not supported, so the service is on the default network; use networks", mode)
	}
	if s.networkMode() != "" || owner.NetworkMode == "bridge" || owner.NetworkMode == "default" {
		return nil
	}
	if len(networks) == 0 {
		networks = map[string]*types.ServiceNetworkConfig{"default": nil}
	}
	memberships := map[string][]string{}
	for name := range networks {
		if _, known := s.Networks[name]; !known {
			if owner.Name == c.Name {
				declared(s.composeApp, s.at("networks", name), "network", name, s.Networks)
			}
			name = "default"
		}
		aliases := slices.Concat(orZero(c.Networks[name]).Aliases, s.linked[c.Name])
		if _, err := container.ParseServiceName(c.Hostname); err == nil { // Docker resolves it too.
			aliases = append(aliases, c.Hostname)
		}
		memberships[name] = []string{}
		for _, alias := range aliases {
			if !strings.EqualFold(alias, c.Name) {
				memberships[name] = append(memberships[name], strings.ToLower(alias))
			}
		}
		slices.Sort(memberships[name])
		memberships[name] = slices.Compact(memberships[name])
	}
	return memberships
}

func (c *composeApp) networks() (networks []Network) {
	for _, name := range sortedKeys(c.Networks) {
		config := c.Networks[name]
		networks = append(networks, Network{Name: name, SharedAs: c.ownName(name, config.Name), Internal: config.Internal})
	}
	return networks
}

// ownName returns a network's or volume's name outside the app, unless it is the usual one.
func (c *composeApp) ownName(key, name string) string {
	if name == c.Name+"_"+key {
		return ""
	}
	return name
}
