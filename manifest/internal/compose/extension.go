package compose

import (
	"slices"
	"strings"

	"github.com/compose-spec/compose-go/v2/types"
)

// ExtensionKey holds a service's settings that Compose has no key for.
const ExtensionKey = "x-yoq"

// Extension returns a service's settings under [ExtensionKey], if it has that.
func Extension(s types.ServiceConfig) map[string]string {
	settings, _ := s.Extensions[ExtensionKey].(map[string]string)
	return settings
}

// readExtensions merges them key by key, as Compose does any mapping.
func (p *Project) readExtensions() {
	known := []string{"every", "schedule", "timezone"}
	for name, s := range p.Services {
		d, settings := p.definitions[id{"services", name}], map[string]string{}
		for _, definition := range d.nodes {
			x := definition.child(ExtensionKey)
			if x == nil {
				continue
			}
			if x.reset || x.override {
				clear(settings)
			}
			if x.kind != mapping && !x.reset {
				p.errorAt(x.at, "%s is not a mapping; write it as in { every: 1h }", ExtensionKey)
				continue
			}
			for _, n := range x.children {
				switch {
				case !slices.Contains(known, n.key):
					p.warnAt(n.at, "unknown key %.80q is ignored; %s", n.key, p.Suggest(n.key, known, "use "+strings.Join(known, ", ")))
				case n.reset:
					delete(settings, n.key)
				case n.kind != scalar:
					p.errorAt(n.at, "%s.%s is not text; write it in quotes", ExtensionKey, n.key)
				case p.interpolate(n, d.env):
					settings[n.key] = n.text
				}
			}
		}
		if len(settings) > 0 {
			s.Extensions = types.Extensions{ExtensionKey: settings}
			p.Services[name] = s
		}
	}
}
