package manifest

import (
	"cmp"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/compose-spec/compose-go/v2/types"

	"yoq/internal/container"
	"yoq/manifest/internal/compose"
)

func (s composeService) asService() Service {
	service := Service{
		Workload: s.workload(), Replicas: s.replicas(), Ports: s.ports(),
		HealthCheck: s.healthCheck(), Watch: s.watch(), GPU: s.gpu(),
	}
	service.Restart, service.MaxRestarts = s.restart()
	service.Rollout = s.rollout(service.Replicas)
	service.CPULimit, service.MemoryLimitMB = s.reservations()
	return service
}

func (s composeService) asWorker() Worker {
	s.warnOfServiceKeys("another service waits for " + s.config.Name + " to complete and so it is run once")
	return Worker{Workload: s.workload(), GPU: s.gpu()}
}

func (s composeService) asCron() Cron {
	s.warnOfServiceKeys(compose.ExtensionKey + " makes " + s.config.Name + " a cron")
	if s.gpu() != nil {
		s.Warnf(s.at(), "a cron gets no GPU; remove the request")
	}
	settings := compose.Extension(s.config)
	cron := Cron{Workload: s.workload(), Schedule: settings["schedule"], Timezone: settings["timezone"]}
	if text, set := settings["every"]; set {
		every, err := time.ParseDuration(text)
		if err != nil || every < time.Second {
			s.Errorf(s.at(compose.ExtensionKey, "every"), "%.80q is not a duration of a second or more; write one such as 90s or 1h", text)
		}
		cron.Every = Duration(max(every, time.Second))
	}
	return cron
}

func (s composeService) warnOfServiceKeys(reason string) {
	c, deploy := s.config, orZero(s.config.Deploy)
	reserved := orZero(deploy.Resources.Reservations)
	restart, _ := s.restart()
	for key, set := range map[string]bool{
		"ports":                         len(c.Ports) > 0,
		"healthcheck":                   c.HealthCheck != nil && !healthCheckDisabled(c.HealthCheck),
		"restart":                       restart != Never && deploy.RestartPolicy == nil,
		"scale":                         c.Scale != nil && *c.Scale != 1,
		"develop":                       c.Develop != nil,
		"mem_reservation":               c.MemReservation != 0,
		"deploy.restart_policy":         restart != Never && deploy.RestartPolicy != nil,
		"deploy.replicas":               deploy.Replicas != nil && *deploy.Replicas != 1,
		"deploy.update_config":          deploy.UpdateConfig != nil,
		"deploy.resources.reservations": reserved.NanoCPUs != 0 || reserved.MemoryBytes != 0,
	} {
		if set {
			s.Warnf(s.at(strings.Split(key, ".")...), "has no effect, as %s; remove it", reason)
		}
	}
}

func (s composeService) replicas() int {
	n := s.config.GetScale()
	if other := orZero(s.config.Deploy).Replicas; other != nil && *other != n {
		s.Errorf(s.at("scale"), "%d differs from deploy.replicas; keep one of them", n)
	}
	return n
}

func (s composeService) ports() (ports []Port) {
	if mode := s.networkMode(); mode != "" && len(s.config.Ports) > 0 {
		s.Warnf(s.at("ports"), "nothing is published with network_mode %s; remove them", mode)
		return nil
	}
	for _, config := range s.config.Ports {
		at := s.at("ports").Item(cmp.Or(config.Published, strconv.Itoa(int(config.Target))))
		first, last, isRange := strings.Cut(cmp.Or(config.Published, "0"), "-")
		host, hostErr := strconv.ParseUint(first, 10, 16)
		hostLast, lastErr := strconv.ParseUint(last, 10, 16)
		port := Port{Host: uint16(host), Container: uint16(config.Target)}
		if hostLast > host {
			port.HostLast = uint16(hostLast)
		}
		var addrErr error
		if config.HostIP != "" {
			port.HostIP, addrErr = container.ParseAddr(strings.Trim(config.HostIP, "[]"))
		}
		if port.HostIP == netip.IPv4Unspecified() {
			port.HostIP = netip.Addr{}
		}
		switch protocol := strings.ToLower(config.Protocol); {
		case addrErr != nil:
			s.Errorf(at.Key("host_ip"), "%v", addrErr)
		case config.Target < 1 || config.Target > math.MaxUint16:
			s.Errorf(at.Key("target"), "%d is not a port; write one from 1 to 65535", config.Target)
		case hostErr != nil || isRange && (lastErr != nil || hostLast < host):
			s.Errorf(at.Key("published"), "%.80q is not a port; write one up to 65535, or a range as in 8000-8009", config.Published)
		case protocol == "sctp":
			s.Warnf(at.Key("protocol"), "sctp is not supported, so the port is not published; use tcp or udp")
		case protocol == "udp":
			port.Protocol = protocol
			ports = append(ports, port)
		case protocol == "tcp" || protocol == "":
			ports = append(ports, port)
		default:
			s.Errorf(at.Key("protocol"), "unknown protocol %.80q; use tcp or udp", protocol)
		}
	}
	return ports
}

func (s composeService) restart() (_ Restart, limit int) {
	policy, err := container.ParseRestartPolicy(cmp.Or(s.config.Restart, "no"))
	if err != nil && s.config.Restart != "false" { // which is how older tools have read a bare no
		s.Errorf(s.at("restart"), "%v", err)
	}
	if config := orZero(s.config.Deploy).RestartPolicy; config != nil {
		policy = container.RestartPolicy{Limit: int(orZero(config.MaxAttempts))}
		switch config.Condition {
		case "", "any", "always", "unless-stopped":
			policy.When = container.Always
			if policy.Limit != 0 {
				s.Warnf(s.at("deploy", "restart_policy", "max_attempts"), "bounds only on-failure, so restarts are unlimited; change the condition")
			}
		case "on-failure":
			policy.When = container.OnFailure
		case "none", "no":
		default:
			s.Errorf(s.at("deploy", "restart_policy", "condition"), "unknown condition %.80q; use none, on-failure or any", config.Condition)
		}
	}
	switch policy.When {
	case container.Always:
		return Always, 0
	case container.OnFailure:
		return OnFailure, max(policy.Limit, 0)
	}
	return Never, 0
}

func healthCheckDisabled(config *types.HealthCheckConfig) bool {
	return config != nil && (config.Disable || len(config.Test) > 0 && config.Test[0] == "NONE")
}

func (s composeService) healthCheck() *HealthCheck {
	if s.config.HealthCheck == nil && !s.probed[s.config.Name] || healthCheckDisabled(s.config.HealthCheck) {
		return nil
	}
	config := orZero(s.config.HealthCheck)
	check := &HealthCheck{
		Kind:        ImageProbe,
		Interval:    s.duration(config.Interval, "healthcheck", "interval"),
		Timeout:     s.duration(config.Timeout, "healthcheck", "timeout"),
		StartPeriod: s.duration(config.StartPeriod, "healthcheck", "start_period"),
		Retries:     int(orZero(config.Retries)),
	}
	switch test := config.Test; {
	case len(test) == 0:
		return check
	case len(test) > 1 && test[0] == "CMD":
		check.Command = test[1:]
	case len(test) > 1 && test[0] == "CMD-SHELL":
		check.Command = append([]string{"/bin/sh", "-c"}, test[1:]...)
	default:
		s.Errorf(s.at("healthcheck", "test"), `this names no command; write ["CMD", "program", "argument"], ["CMD-SHELL", "line"] or ["NONE"]`)
		return nil
	}
	check.Kind = ExecProbe
	check.Interval = cmp.Or(check.Interval, Duration(30*time.Second))
	check.Timeout = cmp.Or(check.Timeout, Duration(30*time.Second))
	check.Retries = cmp.Or(check.Retries, 3)
	return check
}

func (s composeService) duration(d *types.Duration, keys ...string) Duration {
	if orZero(d) < 0 {
		s.Errorf(s.at(keys...), "%s is negative; write a duration such as 10s", d)
		return 0
	}
	return Duration(orZero(d))
}

func (s composeService) rollout(replicas int) Rollout {
	config := orZero(orZero(s.config.Deploy).UpdateConfig)
	rollout := Rollout{
		Strategy: Rolling, Parallelism: 1, FailureAction: Pause, Order: StopFirst,
		Delay: s.duration(&config.Delay, "deploy", "update_config", "delay"),
	}
	if config.Parallelism != nil {
		rollout.Parallelism = cmp.Or(int(*config.Parallelism), max(replicas, 1)) // 0 means all at once.
	}
	if config.FailureAction == "rollback" {
		rollout.FailureAction = RollBack
	}
	switch config.Order {
	case "start-first":
		rollout.Order = StartFirst
	case "stop-first", "":
	default:
		s.Errorf(s.at("deploy", "update_config", "order"), "unknown order %.80q; use stop-first or start-first", config.Order)
	}
	return rollout
}

func (s composeService) watch() Watch {
	var rules []WatchRule
	for _, trigger := range orZero(s.config.Develop).Watch {
		at := s.at("develop", "watch").Item(trigger.Path)
		rule := WatchRule{Path: trigger.Path, Include: trigger.Include, Ignore: trigger.Ignore}
		syncs := strings.HasPrefix(string(trigger.Action), "sync")
		if syncs {
			rule.SyncTo = trigger.Target
		}
		switch trigger.Action {
		case types.WatchActionSync:
		case types.WatchActionRebuild:
			rule.Rebuild = true
		case types.WatchActionRestart, types.WatchActionSyncRestart:
			rule.Restart = true
		case types.WatchActionSyncExec:
			rule.Exec = trigger.Exec.Command
		default:
			s.Errorf(at.Key("action"), "unknown action %.80q; use sync, rebuild, restart, sync+restart or sync+exec", trigger.Action)
			continue
		}
		switch {
		case rule.Path == "":
			s.Errorf(at, "a rule names nothing to watch; set path")
		case syncs && rule.SyncTo == "":
			s.Errorf(at, "%s needs to know where the files go; set target", trigger.Action)
		case trigger.Action == types.WatchActionSyncExec && len(rule.Exec) == 0:
			s.Errorf(at, "sync+exec has nothing to run; set exec.command")
		case rule.Rebuild && s.config.Build == nil:
			s.Errorf(at, "there is nothing to rebuild; give the service a build")
		default:
			if syncs && !strings.HasPrefix(rule.SyncTo, "/") { // Compose unpacks the files at the root.
				rule.SyncTo = "/" + rule.SyncTo
			}
			rules = append(rules, rule)
		}
	}
	return Watch{Rules: rules, RulesOnly: len(rules) > 0}
}
