package storage

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Parse reads a driver and its options: "path", "server" and "options", or
// else "type", "device" and "o" as Docker's local driver has them for an NFS
// export or a bind mount.
func Parse(driver string, options map[string]string) (Spec, error) {
	s := Spec{Driver: driver, Path: options["path"], Server: options["server"], Options: options["options"]}
	keys := []string{"path", "server", "options"}
	if device, ok := options["device"]; ok {
		keys = []string{"type", "device", "o"}
		var err error
		if s, err = parseDocker(options["type"], device, options["o"]); err != nil {
			return s, err
		}
		if driver != "" && driver != Local && driver != s.Driver {
			return s, fmt.Errorf("the options are those of the %s driver, not of %s; drop one", s.Driver, driver)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(options)) {
		if !slices.Contains(keys, key) {
			return s, fmt.Errorf("unexpected volume option %q; use path, server and options, or else type, device and o", key)
		}
	}
	return s.Normal(), s.Validate()
}

func parseDocker(kind, device, o string) (Spec, error) {
	if kind != "nfs" && kind != "nfs4" {
		if o != "bind" && o != "rbind" {
			return Spec{}, fmt.Errorf("a volume cannot have the type %q with o=%s; use type=nfs, or o=bind for a directory of the host's", kind, o)
		}
		return Spec{Driver: Host, Path: device}, nil
	}
	server, export, found := strings.Cut(device, ":/")
	if !found {
		return Spec{}, fmt.Errorf("bad NFS device %q; write server:/path, or :/path with o=addr=server", device)
	}
	s := Spec{Driver: NFS, Server: server, Path: "/" + export}
	var options []string
	for option := range strings.SplitSeq(o, ",") {
		if addr, ok := strings.CutPrefix(option, "addr="); ok && server == "" {
			s.Server = addr
		} else if option != "" {
			options = append(options, option)
		}
	}
	if kind == "nfs4" && !strings.Contains(o, "vers=") {
		options = append(options, "vers=4")
	}
	s.Options = strings.Join(options, ",")
	return s, nil
}
