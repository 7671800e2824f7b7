package container

import (
	"encoding/csv"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"yoq/internal/size"
)

// MountType says what is mounted.
type MountType string

// The types of mount.
const (
	BindMount   MountType = "bind"
	VolumeMount MountType = "volume"
	TmpfsMount  MountType = "tmpfs"
)

// Mount is one mount that a user or an image asked for.
type Mount struct {
	Type MountType `json:"type"`
	// Source is a host path or a volume's name. An anonymous volume has none
	// until the container is created.
	Source   string `json:"source"`
	Target   string `json:"target"`
	ReadOnly bool   `json:"read_only"`
	// Anonymous says that the volume was made for this mount, and may go with it.
	Anonymous bool `json:"anonymous,omitempty"`
	// NoCopy keeps an empty volume from being filled from the image.
	NoCopy bool `json:"no_copy,omitempty"`
	// Sensitive allows a source that is refused by default.
	Sensitive bool `json:"allow_sensitive,omitempty"`
	// Options are tmpfs's.
	Options []string `json:"options,omitempty"`
}

// IsPath tells a path from the name of an image or volume.
func IsPath(s string) bool {
	return s == "." || s == ".." || strings.HasPrefix(s, "/") || strings.HasPrefix(s, "./") || strings.HasPrefix(s, "../")
}

// CheckVolumeName refuses a name that could not be a directory's.
func CheckVolumeName(name string) error {
	if name == "" || len(name) > 128 || !isAlphanumeric(rune(name[0])) || !consistsOf(name, "_.-") {
		return fmt.Errorf("bad volume name %q; use up to 128 letters, digits and _.-, or start a host path with / or ./", name)
	}
	return nil
}

// ParseVolume parses "[source:]target[:options]".
func ParseVolume(s string) (Mount, error) {
	parts := strings.Split(s, ":")
	if len(parts) == 1 || len(parts) == 2 && (parts[1] == "ro" || parts[1] == "rw") {
		parts = slices.Insert(parts, 0, "")
	} else if len(parts) > 3 || parts[0] == "" {
		return Mount{}, fmt.Errorf("bad volume %q; write source:target[:ro]", s)
	}
	m := Mount{Type: VolumeMount, Source: parts[0], Target: parts[1]}
	if IsPath(m.Source) {
		m.Type = BindMount
	}
	if len(parts) == 3 {
		for option := range strings.SplitSeq(parts[2], ",") {
			switch option {
			case "ro", "rw":
				m.ReadOnly = option == "ro"
			case "nocopy":
				m.NoCopy = true
			case "rprivate", "z", "Z", "cached", "delegated", "consistent":
				// All hold already: mounts are private, unlabelled and consistent.
			default:
				return Mount{}, fmt.Errorf("unknown volume option %q; use ro, rw or nocopy", option)
			}
		}
	}
	return m.normalized()
}

// ParseTmpfs parses "target[:options]".
func ParseTmpfs(s string) (Mount, error) {
	target, options, _ := strings.Cut(s, ":")
	m := Mount{Type: TmpfsMount, Target: target}
	if options != "" {
		m.Options = strings.Split(options, ",")
	}
	if slices.Contains(m.Options, "bind") || slices.Contains(m.Options, "rbind") {
		return Mount{}, fmt.Errorf("bad tmpfs options %q; use -v for a bind mount", options)
	}
	return m.normalized()
}

// ParseMount parses Docker's "type=bind,source=…,target=…", or else what
// [ParseVolume] does.
func ParseMount(s string) (Mount, error) {
	if first, _, ok := strings.Cut(s, "="); !ok || strings.ContainsAny(first, ":/") {
		return ParseVolume(s)
	}
	records, err := csv.NewReader(strings.NewReader(s)).ReadAll()
	if err != nil || len(records) != 1 {
		return Mount{}, fmt.Errorf("bad mount %q; write key=value fields between commas, with double quotes round a field that holds one", s)
	}
	m := Mount{Type: VolumeMount}
	for _, field := range records[0] {
		if err := m.setField(field); err != nil {
			return Mount{}, fmt.Errorf("mount field %q: %w", field, err)
		}
	}
	return m.normalized()
}

func (m *Mount) setField(field string) (err error) {
	key, value, hasValue := strings.Cut(field, "=")
	boolean := func() (bool, error) {
		b, err := strconv.ParseBool(value)
		if hasValue && err != nil {
			return false, fmt.Errorf("want true or false, not %q", value)
		}
		return b || !hasValue, nil
	}
	switch strings.ToLower(key) {
	case "type":
		m.Type = MountType(value)
	case "source", "src":
		m.Source = value
	case "target", "destination", "dst":
		m.Target = value
	case "readonly", "ro":
		m.ReadOnly, err = boolean()
	case "volume-nocopy":
		m.NoCopy, err = boolean()
	case "tmpfs-size":
		var bytes int64
		bytes, err = size.Parse(value)
		m.Options = append(m.Options, fmt.Sprint("size=", bytes))
	case "tmpfs-mode":
		if _, err := strconv.ParseUint(value, 8, 12); err != nil {
			return fmt.Errorf("want an octal mode such as 1777, not %q", value)
		}
		m.Options = append(m.Options, "mode="+value)
	case "consistency": // A native mount is always consistent.
	case "bind-propagation":
		if value != "rprivate" {
			return fmt.Errorf("mounts are always rprivate, not %s", value)
		}
	default:
		return fmt.Errorf("unknown key %q; use type, source, target, readonly, volume-nocopy, tmpfs-size or tmpfs-mode", key)
	}
	return err
}

func (m Mount) normalized() (Mount, error) {
	if !path.IsAbs(m.Target) {
		return m, fmt.Errorf("mount target %q is not absolute; start it with /", m.Target)
	}
	m.Target = path.Clean(m.Target)
	var err error
	switch {
	case m.Type != TmpfsMount && len(m.Options) > 0, m.Type != VolumeMount && m.NoCopy:
		err = fmt.Errorf("the mount at %s has an option of another type than %s; drop it", m.Target, m.Type)
	case m.Type == BindMount && m.Source == "":
		err = fmt.Errorf("the bind mount at %s needs a source", m.Target)
	case m.Type == BindMount:
		m.Source, err = filepath.Abs(m.Source)
	case m.Type == VolumeMount && m.Source != "":
		err = CheckVolumeName(m.Source)
	case m.Type == TmpfsMount && m.Source != "":
		err = fmt.Errorf("the tmpfs at %s takes no source; drop it", m.Target)
	case m.Type != VolumeMount && m.Type != TmpfsMount:
		err = fmt.Errorf("unknown mount type %q; use bind, volume or tmpfs", m.Type)
	}
	return m, err
}
