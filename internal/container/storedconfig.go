package container

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
)

// ConfigRef names one version of a stored config or, with Version 0, whichever is the latest.
type ConfigRef struct {
	Name    string `json:"name"`
	Version int    `json:"version,omitempty"`
}

// ParseConfigRef parses "NAME", "NAME@latest" or "NAME@VERSION".
func ParseConfigRef(text string) (ConfigRef, error) {
	name, version, pinned := strings.Cut(text, "@")
	ref := ConfigRef{Name: name}
	if pinned && version != "latest" {
		n, err := strconv.ParseUint(version, 10, 31)
		if err != nil || n == 0 {
			return ref, fmt.Errorf("bad version %.40q of config %.40q; write a number from 1, or latest", version, name)
		}
		ref.Version = int(n)
	}
	return ref, CheckConfigName(name)
}

func (r ConfigRef) String() string {
	if r.Version == 0 {
		return r.Name
	}
	return fmt.Sprint(r.Name, "@", r.Version)
}

// CheckConfigName refuses what could not be a file's name.
func CheckConfigName(name string) error {
	if name == "" || name == "." || name == ".." || len(name) > 128 || !consistsOf(name, "_.-") {
		return fmt.Errorf("bad config name %.40q; use up to 128 letters, digits and _.-", name)
	}
	return nil
}

// ConfigFile has a container find a stored config at Target. A zero Mode is 0444.
type ConfigFile struct {
	ConfigRef
	Target string `json:"target"`
	UID    uint32 `json:"uid,omitempty"`
	GID    uint32 `json:"gid,omitempty"`
	Mode   uint32 `json:"mode,omitempty"`
	// Signal, if set, is sent after a new version has been swapped in.
	Signal string `json:"signal,omitempty"`
}

func (f ConfigFile) validate() (err error) {
	if f.Signal != "" {
		_, err = ParseSignal(f.Signal)
	}
	return cmp.Or(CheckConfigName(f.Name), checkFile(f.Target, f.Mode), err)
}
