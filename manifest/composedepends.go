package manifest

import (
	"strings"

	"github.com/compose-spec/compose-go/v2/types"

	"yoq/manifest/internal/compose"
)

// findRoles notes what services make of each other.
func (c *composeApp) findRoles() {
	c.workers, c.probed, c.linked = map[string]bool{}, map[string]bool{}, map[string][]string{}
	for _, name := range sortedKeys(c.Services) {
		s := c.service(name)
		for other, dependency := range s.config.DependsOn {
			switch dependency.Condition {
			case types.ServiceConditionCompletedSuccessfully:
				c.workers[other] = true
			case types.ServiceConditionHealthy:
				c.probed[other] = true
			}
		}
		for _, link := range s.config.Links {
			if other, alias, ok := strings.Cut(link, ":"); ok {
				c.linked[other] = append(c.linked[other], alias)
			}
		}
	}
}

func (s composeService) dependencies() (names []string, qualified map[string]Dependency) {
	all := map[string]Dependency{}
	add := func(at compose.Path, name string, d Dependency) {
		other, inactive := s.DisabledServices[name]
		switch _, seen := all[name]; {
		case seen, s.Services[name].Provider != nil:
		case inactive:
			s.Errorf(at, "%s is in no enabled profile; enable %s, or set required: false", name, strings.Join(other.Profiles, " or "))
		case declared(s.composeApp, at, "service", name, s.Services):
			if s.workers[name] {
				d.StartOnly, d.Restart = false, false
			}
			all[name] = d
		}
	}
	for name, config := range s.config.DependsOn {
		at := s.at("depends_on", name)
		switch config.Condition {
		case types.ServiceConditionCompletedSuccessfully:
		case types.ServiceConditionStarted, types.ServiceConditionHealthy:
			if s.workers[name] {
				s.Warnf(at, "%s is run once, as another service waits for it to complete, so this one waits too; "+
					"use service_completed_successfully", name)
			} else if config.Condition == types.ServiceConditionHealthy && healthCheckDisabled(s.Services[name].HealthCheck) {
				s.Errorf(at.Key("condition"), "%s has its health check disabled; use service_started", name)
			}
		default:
			s.Errorf(at.Key("condition"), "unknown condition %.80q; use service_started, service_healthy or service_completed_successfully",
				config.Condition)
		}
		add(at, name, Dependency{StartOnly: config.Condition == types.ServiceConditionStarted, Optional: !config.Required, Restart: config.Restart})
	}
	for _, link := range s.config.Links {
		name, _, _ := strings.Cut(link, ":")
		add(s.at("links").Item(link), name, Dependency{StartOnly: true, Restart: true})
	}
	for _, from := range s.config.VolumesFrom {
		if name, _, _ := strings.Cut(from, ":"); !strings.HasPrefix(from, types.ContainerPrefix) {
			add(s.at("volumes_from").Item(from), name, Dependency{StartOnly: true})
		}
	}
	for key, value := range map[string]string{"network_mode": s.config.NetworkMode, "ipc": s.config.Ipc, "pid": s.config.Pid} {
		if name, ok := strings.CutPrefix(value, types.ServicePrefix); ok {
			add(s.at(key), name, Dependency{StartOnly: true, Restart: true})
		}
	}
	for name, d := range all {
		if d != (Dependency{}) {
			put(&qualified, name, d)
		}
	}
	return sortedKeys(all), qualified
}
