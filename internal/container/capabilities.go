package container

import (
	"slices"
	"strings"

	"yoq/internal/privilege"
)

func defaultCapabilities() []string {
	return []string{
		"CAP_CHOWN", "CAP_DAC_OVERRIDE", "CAP_FOWNER", "CAP_KILL",
		"CAP_NET_BIND_SERVICE", "CAP_NET_RAW", "CAP_SETGID", "CAP_SETUID",
	}
}

// DockerCapabilities returns Docker's default set, which package managers expect.
func DockerCapabilities() []string {
	return append(defaultCapabilities(), "CAP_AUDIT_WRITE", "CAP_FSETID", "CAP_MKNOD", "CAP_SETFCAP", "CAP_SETPCAP", "CAP_SYS_CHROOT")
}

const allCapabilities = "CAP_ALL"

// ParseCapability parses a name in any case, with or without "CAP_", or "ALL".
func ParseCapability(s string) (string, error) {
	name := "CAP_" + strings.TrimPrefix(strings.ToUpper(s), "CAP_")
	if name == allCapabilities {
		return name, nil
	}
	_, err := privilege.CapabilityMask([]string{name})
	return name, err
}

// AdjustCapabilities applies --cap-add and --cap-drop to the default set. A
// name wins over ALL, and otherwise adding wins over dropping.
func AdjustCapabilities(add, drop []string) []string {
	defaults := defaultCapabilities()
	return slices.DeleteFunc(privilege.Capabilities(), func(name string) bool {
		switch {
		case slices.Contains(add, name):
			return false
		case slices.Contains(drop, name):
			return true
		case slices.Contains(add, allCapabilities):
			return false
		}
		return slices.Contains(drop, allCapabilities) || !slices.Contains(defaults, name)
	})
}
