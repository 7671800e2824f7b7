package manifest

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"yoq/manifest/internal/compose"
)

// report takes an error in the snapshot back to where the files caused it.
func (c *composeApp) report(path []string, message string) {
	at := compose.Path(path)
	switch {
	case len(path) == 1 && len(c.Services) == 0:
		return // Reading has said why there is nothing to run.
	case len(path) > 1 && slices.Contains([]string{"services", "workers", "crons"}, path[0]):
		at = c.service(path[1]).origin(path[2:])
	case len(path) > 2:
		at = at[:2].Key(map[string]string{"stored_as": "name", "path": "driver_opts", "server": "driver_opts"}[path[2]])
	}
	c.Errorf(at, "%s", message)
}

// origin returns the Compose path of what a snapshot has at a path within the service.
func (s composeService) origin(path []string) compose.Path {
	if len(path) == 0 {
		return s.at()
	}
	var service Service
	if i := slices.IndexFunc(s.app.Services, func(w Service) bool { return w.Name == s.config.Name }); i >= 0 {
		service = s.app.Services[i]
	}
	for _, w := range s.app.workloads() {
		if w.Name == s.config.Name {
			service.Workload = *w
		}
	}
	key, i := path[0], -1
	if len(path) > 1 {
		if n, err := strconv.Atoi(path[1]); err == nil {
			i = n
		}
	}
	switch {
	case key == "replicas" && s.config.Scale == nil:
		return s.at("deploy", "replicas")
	case key == "every", key == "schedule", key == "timezone":
		return s.at(compose.ExtensionKey, key)
	case key == "networks" && len(path) > 2:
		if i, err := strconv.Atoi(path[2]); err == nil {
			return s.at(key, path[1], "aliases").Item(service.Networks[path[1]][i])
		}
	case i < 0:
	case key == "ports":
		return s.at(key).Item(fmt.Sprint(service.Ports[i].Host))
	case key == "volumes" && service.Volumes[i].Kind == TmpfsMount && len(s.config.Tmpfs) > 0:
		return s.at("tmpfs").Item(service.Volumes[i].Target)
	case key == "volumes":
		return s.at(key).Item(service.Volumes[i].Target)
	case key == "secrets":
		return s.at(key).Item(service.Secrets[i].Name)
	case key == "files":
		return s.at("configs").Item(service.Files[i].Target)
	case key == "configs":
		return s.at(key).Item(service.Configs[i].Target)
	case key == "log_options":
		name, _, _ := strings.Cut(service.LogOptions[i], "=")
		return s.at("logging", "options", name)
	case key == "ulimits":
		name, _, _ := strings.Cut(service.Ulimits[i], "=")
		return s.at(key, name)
	case key == "extra_hosts":
		name, _, _ := strings.Cut(service.ExtraHosts[i], ":")
		return s.at(key).Item(name)
	default:
		lists := map[string][]string{
			"depends_on": service.DependsOn, "cap_add": service.CapAdd, "cap_drop": service.CapDrop,
			"dns": service.DNS, "dns_search": service.DNSSearch,
		}
		if list := lists[key]; list != nil {
			return s.at(key).Item(list[i])
		}
	}
	renamed := map[string]string{"env": "environment", "replicas": "scale", "health_check": "healthcheck", "watch": "develop"}
	return s.at(cmp.Or(renamed[key], key))
}
