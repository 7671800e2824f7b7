package compose

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
)

// honoured lists, for each kind of mapping, the keys that have their effect.
// Any other is warned of, so none is lost when compose-go learns a new one.
// "key=a|b" is honoured for those values, which describe what yoq does anyway.
// Package manifest acts on the rest, and warns of any value that it cannot.
var honoured = sync.OnceValue(func() map[string][]string {
	const (
		fileUse    = "source target uid gid mode"
		gpuRequest = "capabilities count device_ids driver=nvidia options"
	)
	lists := map[string]string{
		"services": `build cap_add cap_drop command configs container_name cpu_period cpu_quota cpu_shares cpus depends_on
			deploy develop devices dns dns_search entrypoint env_file environment expose extends extra_hosts gpus group_add
			healthcheck hostname image init label_file labels links logging mem_limit mem_reservation network_mode networks
			pids_limit platform ports profiles read_only restart scale secrets shm_size stdin_open stop_grace_period
			stop_signal sysctls tmpfs tty ulimits user volumes volumes_from working_dir
			attach=true cgroup=private ipc=private|shareable isolation=default runtime=runc|crun userns_mode=keep-id
			pull_policy=always|never|missing|if_not_present
			security_opt=no-new-privileges|no-new-privileges:true|no-new-privileges=true`,
		"services.build": `additional_contexts args context dockerfile dockerfile_inline labels no_cache platforms pull secrets
			tags target isolation=default network=default|host|none provenance=false sbom=false`,
		"services.build.secrets":    "source target",
		"services.configs":          fileUse,
		"services.secrets":          fileUse,
		"services.depends_on":       "condition required restart",
		"services.devices":          "source target permissions",
		"services.env_file":         "path required format",
		"services.extends":          "file service",
		"services.gpus":             gpuRequest,
		"services.healthcheck":      "disable interval retries start_period test timeout",
		"services.logging":          "driver=json-file|local options",
		"services.networks":         "aliases use_service_name_alias=true",
		"services.ports":            "app_protocol host_ip mode=ingress|host name protocol published target",
		"services.ulimits":          "soft hard",
		"services.volumes":          "bind consistency read_only source target tmpfs type volume",
		"services.volumes.bind":     "create_host_path propagation=rprivate|private recursive=enabled selinux",
		"services.volumes.tmpfs":    "mode size",
		"services.volumes.volume":   "nocopy",
		"services.develop":          "watch",
		"services.develop.watch":    "action exec ignore include path target",
		"services.deploy":           "endpoint_mode=vip mode=replicated replicas resources restart_policy update_config",
		"services.deploy.resources": "limits reservations",

		"services.develop.watch.exec":                    "command",
		"services.deploy.resources.limits":               "cpus memory pids",
		"services.deploy.resources.reservations":         "cpus devices memory",
		"services.deploy.resources.reservations.devices": gpuRequest,
		"services.deploy.restart_policy":                 "condition max_attempts",
		"services.deploy.update_config":                  "delay failure_action=pause|rollback order parallelism",

		"networks": "driver=bridge enable_ipv4=true enable_ipv6=false external internal name",
		"volumes":  "driver=local driver_opts external labels name",
		"secrets":  "environment external file name",
		"configs":  "content environment external file name",
	}
	keys := map[string][]string{}
	for pattern, list := range lists {
		keys[pattern] = strings.Fields(list)
	}
	return keys
})

// LessIsolation is in every warning of a restriction that does not hold.
const LessIsolation = "there is less isolation than was asked for"

// consequence says what happens in place of a key with a value, and what to do.
func consequence(pattern, value string) string {
	less := func(what, remedy string) string { return what + ", and " + LessIsolation + "; " + remedy }
	switch strings.TrimPrefix(pattern, "services.") {
	case "runtime", "isolation", "build.isolation":
		return less("it runs as an ordinary container on the host's kernel", "run it in a virtual machine if you distrust it")
	case "security_opt":
		if strings.HasSuffix(value, "unconfined") || strings.HasSuffix(value, "disable") || strings.HasSuffix(value, "false") {
			return "the container is confined like any other; use cap_add and devices for what it needs"
		}
		return less("only the default system call filter applies, with no AppArmor or SELinux policy",
			"use cap_drop and read_only, and run it rootless")
	case "userns_mode":
		if value == "host" {
			return "the container has a user namespace like any other; remove it"
		}
		return less("ids are mapped as for any container", "run it rootless")
	case "blkio_config", "cgroup_parent", "cpu_count", "cpu_percent", "cpuset", "storage_opt", "build.ulimits":
		return less("this limit does not bind", "use cpus, mem_limit and pids_limit")
	case "umask":
		return less("files are made with the default mask", "set it in the entrypoint")
	case "volumes.volume.subpath":
		return less("the whole volume is mounted", "use a volume of its own")
	case "volumes.bind.recursive":
		return less("mounts beneath the source come with it", "bind a directory that has none")
	case "develop.watch.exec.user":
		return less("the command runs as the service's user", "change the user within the command")
	case "privileged", "device_cgroup_rules", "build.privileged", "build.entitlements", "develop.watch.exec.privileged":
		return "the container is confined like any other; use cap_add and devices for what it needs"
	case "pid", "ipc", "uts", "cgroup":
		return "the container has a namespace of its own; share a volume or a network instead"
	case "memswap_limit", "mem_swappiness":
		return "a container with a memory limit gets no swap; remove it"
	case "pre_start", "post_start", "pre_stop":
		return "these commands are not run; move them into the entrypoint, or into a service that others wait for"
	case "pull_policy", "pull_refresh_after":
		return "an image that is present is used as it is; use always, or build it yourself"
	case "healthcheck.start_interval":
		return "the check keeps its usual pace from the start; remove it"
	case "logging.driver":
		return "the log is kept in local files; read it with yoq logs"
	case "deploy.update_config.failure_action":
		return "a failure pauses the update; use pause or rollback"
	case "deploy.restart_policy.delay", "deploy.restart_policy.window":
		return "the wait between restarts doubles from 1s to 30s; remove it"
	case "develop.watch.initial_sync":
		return "a file is copied only once it changes; rebuild the image before you start"
	case "build.cache_from", "build.cache_to", "build.no_cache_filter":
		return "the local build cache is used; remove it, or set no_cache"
	case "volumes.bind.propagation":
		return "the mount is private; mount things before the service starts"
	case "networks.ipv4_address", "networks.ipv6_address", "networks.link_local_ips", "networks.mac_address", "mac_address":
		return "the container gets a free address; reach it by its service's name"
	case "provider":
		return "the service is left out; start it yourself"
	}
	switch pattern {
	case "networks.ipam", "networks.enable_ipv4", "networks.enable_ipv6":
		return "containers get IPv4 addresses from the bridge's range; reach them by their services' names"
	case "networks.driver":
		return "this is a group of containers on the bridge; publish ports to reach them from elsewhere"
	case "networks.driver_opts":
		return less("no option applies", "use internal, and give published ports an address")
	case "volumes.driver":
		return "the data is kept in a local volume; mount the storage on the host and bind it"
	case "jobs":
		return "they are not run; use a manifest's workers and crons"
	}
	return "it has no effect; remove it"
}

func (p *Project) warnOfIgnoredKeys() {
	for id := range p.definitions {
		section := reflect.ValueOf(p.Project).FieldByIndex(fieldsOf(reflect.TypeOf(p.Project))[id.section].Index)
		// A service of a disabled profile is not there.
		if value := section.MapIndex(reflect.ValueOf(id.name)); value.IsValid() {
			p.warnWithin(value, id.section, Path{id.section, id.name})
		}
	}
}

// warnWithin goes by the merged model, so what a later file took back does not
// warn. Nor does a zero value, which asks for nothing.
func (p *Project) warnWithin(v reflect.Value, pattern string, at Path) {
	switch v = reflect.Indirect(v); v.Kind() {
	case reflect.Map:
		for key, entry := range v.Seq2() {
			p.warnWithin(entry, pattern, at.Key(key.String()))
		}
	case reflect.Slice:
		for _, item := range v.Seq2() {
			p.warnWithin(item, pattern, at.Item(mention(item)))
		}
	case reflect.Struct:
		for key, field := range fieldsOf(v.Type()) {
			if value := v.FieldByIndex(field.Index); !value.IsZero() {
				p.warnOfKey(value, pattern, key, at.Key(key))
			}
		}
	}
}

func (p *Project) warnOfKey(v reflect.Value, parent, key string, at Path) {
	pattern := parent + "." + key
	var allowed []string
	for _, entry := range honoured()[parent] {
		if entry == key {
			p.warnWithin(v, pattern, at)
			return
		}
		if values, ok := strings.CutPrefix(entry, key+"="); ok {
			allowed = strings.Split(values, "|")
		}
	}
	if allowed == nil {
		p.Warnf(at, "not supported, so %s", consequence(pattern, ""))
		return
	}
	values, isList := v.Interface().([]string)
	if !isList {
		values = []string{fmt.Sprint(reflect.Indirect(v))}
	}
	for _, value := range values {
		if !slices.Contains(allowed, value) {
			p.Warnf(at.Item(value), "%.80q is not supported, so %s", value, consequence(pattern, value))
		}
	}
}

// mention returns what tells an item from the others in its list.
func mention(item reflect.Value) string {
	if item.Kind() == reflect.Struct {
		for _, name := range []string{"Path", "Published", "Target", "Source"} {
			if field := item.FieldByName(name); field.IsValid() && !field.IsZero() {
				return fmt.Sprint(field)
			}
		}
	}
	return ""
}
