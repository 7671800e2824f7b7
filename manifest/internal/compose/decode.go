package compose

import (
	"cmp"
	"maps"
	"slices"

	"github.com/compose-spec/compose-go/v2/types"
)

func (p *Project) decodeDefinitions() {
	p.Services = decodeSection[types.ServiceConfig](p, "services")
	p.Networks = decodeSection[types.NetworkConfig](p, "networks")
	p.Volumes = decodeSection[types.VolumeConfig](p, "volumes")
	p.Secrets = decodeSection[types.SecretConfig](p, "secrets")
	p.Configs = decodeSection[types.ConfigObjConfig](p, "configs")
}

func decodeSection[T any](p *Project, section string) map[string]T {
	decoded := map[string]T{}
	for id, d := range p.definitions {
		if id.section == section {
			var value T
			p.attempt(d, func() error { return decode(d.value, &value) })
			decoded[id.name] = value
		}
	}
	return decoded
}

func (p *Project) selectProfiles() {
	if p.Profiles = slices.Clone(p.opts.Profiles); len(p.Profiles) == 0 {
		p.Profiles = splitList(p.Environment["COMPOSE_PROFILES"])
	}
	for _, name := range p.opts.Wanted {
		p.Profiles = append(p.Profiles, p.Services[name].Profiles...)
	}
	p.DisabledServices = types.Services{}
	for name, s := range p.Services {
		if !s.HasProfile(p.Profiles) {
			p.DisabledServices[name] = s
			delete(p.Services, name)
		}
	}
}

// fillDefaults supplies what depends on the project's name and environment.
func (p *Project) fillDefaults() {
	for _, name := range slices.Sorted(maps.Keys(p.Services)) {
		s := p.Services[name]
		s.Name = name
		if len(s.Networks) == 0 && s.NetworkMode == "" {
			s.Networks = map[string]*types.ServiceNetworkConfig{"default": nil}
		}
		maps.DeleteFunc(s.DependsOn, func(other string, d types.ServiceDependency) bool {
			_, disabled := p.DisabledServices[other]
			return disabled && !d.Required
		})
		p.resolveVariables(&s, p.definitions[id{"services", name}].env)
		p.Services[name] = s
	}
	stored := func(key, name string, external types.External) string {
		if external {
			return cmp.Or(name, key)
		}
		return cmp.Or(name, p.Name+"_"+key)
	}
	if _, declared := p.Networks["default"]; !declared {
		p.Networks["default"] = types.NetworkConfig{}
	}
	for key, n := range p.Networks {
		n.Name = stored(key, n.Name, n.External)
		p.Networks[key] = n
	}
	for key, v := range p.Volumes {
		v.Name = stored(key, v.Name, v.External)
		p.Volumes[key] = v
	}
	for key, s := range p.Secrets {
		s.Name = stored(key, s.Name, s.External)
		if value, set := p.definitions[id{"secrets", key}].env[s.Environment]; set && s.Environment != "" {
			p.SecretValues[key] = value
		}
		p.Secrets[key] = s
	}
	for key, c := range p.Configs {
		c.Name = stored(key, c.Name, c.External)
		if c.Environment != "" && c.Content == "" {
			var set bool
			if c.Content, set = p.definitions[id{"configs", key}].env[c.Environment]; !set {
				p.Warnf(Path{"configs", key, "environment"}, "%s is not set, so the config is empty; set it", c.Environment)
			}
		}
		p.Configs[key] = c
	}
}
