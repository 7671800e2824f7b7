package container

import (
	"fmt"
	"path"
	"strings"

	"tags.cncf.io/container-device-interface/pkg/parser"
)

// Device is a host device, and where it appears in a container.
type Device struct {
	Source string `json:"source"`
	Target string `json:"target"`
}

// IsCDI reports whether its source is a name in the Container Device Interface.
func (d Device) IsCDI() bool { return !path.IsAbs(d.Source) }

// ParseDevice parses "source[:target][:rwm]", or "vendor/class=name".
func ParseDevice(s string) (Device, error) {
	if parser.IsQualifiedName(s) {
		return Device{Source: s}, nil
	}
	parts := strings.Split(s, ":")
	if last := parts[len(parts)-1]; len(parts) > 1 && !path.IsAbs(last) {
		if strings.Trim(last, "rwm") != "" || !strings.Contains(last, "r") || !strings.Contains(last, "w") {
			return Device{}, fmt.Errorf("device access %q cannot be enforced; use rw, and restrict the node on the host", last)
		}
		parts = parts[:len(parts)-1]
	}
	if len(parts) > 2 || !path.IsAbs(parts[0]) || !path.IsAbs(parts[len(parts)-1]) {
		return Device{}, fmt.Errorf("bad device %q; write /dev/name[:/dev/name], or vendor.com/class=name", s)
	}
	return Device{path.Clean(parts[0]), path.Clean(parts[len(parts)-1])}, nil
}
