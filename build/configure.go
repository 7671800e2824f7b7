package build

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/shell"

	"yoq/internal/container"
)

// configure applies an instruction that changes no file.
func (s *stage) configure(command instructions.Command) error {
	config := &s.config.Config
	switch c := command.(type) {
	case *instructions.EnvCommand:
		for _, pair := range c.Env {
			config.Env = container.MergeEnv(config.Env, []string{pair.String()})
		}
	case *instructions.LabelCommand:
		for _, pair := range c.Labels {
			set(&config.Labels, pair.Key, pair.Value)
		}
	case *instructions.CmdCommand:
		config.Cmd, s.ownCmd = s.withShell(c.CmdLine, c.PrependShell), true
	case *instructions.EntrypointCommand:
		config.Entrypoint = s.withShell(c.CmdLine, c.PrependShell)
		if !s.ownCmd {
			config.Cmd = nil
		}
	case *instructions.VolumeCommand:
		if slices.Contains(c.Volumes, "") {
			return errors.New("a volume's path is empty; name a directory")
		}
		for _, volume := range c.Volumes {
			set(&config.Volumes, volume, struct{}{})
		}
	case *instructions.ExposeCommand:
		return s.expose(c.Ports)
	case *instructions.StopSignalCommand:
		_, err := container.ParseSignal(c.Signal)
		config.StopSignal = c.Signal
		return err
	case *instructions.UserCommand:
		config.User = c.User
	case *instructions.ShellCommand:
		config.Shell = c.Shell
	case *instructions.HealthCheckCommand:
		config.Healthcheck = c.Health
	case *instructions.OnbuildCommand:
		config.OnBuild = append(config.OnBuild, c.Expression)
	case *instructions.MaintainerCommand:
		s.config.Author = c.Maintainer
	default:
		return errors.ErrUnsupported
	}
	return nil
}

func set[V any](m *map[string]V, key string, value V) {
	if *m == nil {
		*m = map[string]V{}
	}
	(*m)[key] = value
}

func (s *stage) withShell(words []string, shellForm bool) []string {
	if !shellForm {
		return words
	}
	program := s.config.Config.Shell
	if len(program) == 0 {
		program = []string{"/bin/sh", "-c"}
	}
	return append(slices.Clip(program), strings.Join(words, " "))
}

func (s *stage) expose(words []string) error {
	for _, word := range words {
		specs, err := shell.NewLex(s.file.escape).ProcessWords(word, s.variables())
		if err != nil {
			return err
		}
		for _, spec := range specs {
			ports, err := exposedPorts(spec)
			if err != nil {
				return err
			}
			for _, port := range ports {
				set(&s.config.Config.ExposedPorts, port, struct{}{})
			}
		}
	}
	return nil
}

// exposedPorts spells out "port[-port][/protocol]". Docker allows a host part, and drops it.
func exposedPorts(spec string) ([]string, error) {
	numbers, protocol, given := strings.Cut(strings.ToLower(spec[strings.LastIndexByte(spec, ':')+1:]), "/")
	if !given {
		protocol = "tcp"
	}
	from, to, isRange := strings.Cut(numbers, "-")
	if !isRange {
		to = from
	}
	first, firstErr := strconv.ParseUint(from, 10, 16)
	last, lastErr := strconv.ParseUint(to, 10, 16)
	if firstErr != nil || lastErr != nil || first > last || !slices.Contains([]string{"tcp", "udp", "sctp"}, protocol) {
		return nil, fmt.Errorf("bad port %q; write a number or a range, and /udp if need be", spec)
	}
	var ports []string
	for port := first; port <= last; port++ {
		ports = append(ports, fmt.Sprintf("%d/%s", port, protocol))
	}
	return ports, nil
}
