package nvidia

import (
	"cmp"
	"debug/elf"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"tags.cncf.io/container-device-interface/pkg/cdi"
	specs "tags.cncf.io/container-device-interface/specs-go"

	"yoq/internal/gpu"
)

func (r Root) registry() *cdi.Cache {
	dirs := cdi.WithSpecDirs(r.path(cdi.DefaultStaticDir), r.path(cdi.DefaultDynamicDir))
	cache, _ := cdi.NewCache(cdi.WithAutoRefresh(false), dirs) // It never fails.
	return cache
}

// cdiNames goes by UUID, since an index in an old spec may be another GPU's by now.
func (r Root) cdiNames(devices []gpu.Device) (names []string, all bool) {
	registry := r.registry()
	for _, d := range devices {
		byUUID, byIndex := gpu.CDIPrefix+d.UUID, gpu.CDIPrefix+d.ID()
		if registry.GetDevice(byUUID) != nil {
			names = append(names, byUUID)
		} else if entry := registry.GetDevice(byIndex); entry != nil && r.describes(entry, d) {
			names = append(names, byIndex)
		} else {
			return nil, false
		}
	}
	return names, true
}

func (r Root) describes(entry *cdi.Device, d gpu.Device) bool {
	return !slices.ContainsFunc(r.ownNodes(d), func(name string) bool {
		return !slices.ContainsFunc(entry.ContainerEdits.DeviceNodes, func(n *specs.DeviceNode) bool { return n.Path == "/dev/"+name })
	})
}

// CDI returns the edits for any vendor's devices.
func (r Root) CDI(names []string) (edits Edits, _ error) {
	if len(names) == 0 {
		return edits, nil
	}
	registry := r.registry()
	var asked []specs.ContainerEdits
	for _, name := range names {
		device := registry.GetDevice(name)
		if device == nil {
			broken := errors.Join(slices.Concat(slices.Collect(maps.Values(registry.GetErrors()))...)...)
			return edits, errors.Join(fmt.Errorf("no CDI spec has the device %s; put its vendor's in %s", name, r.path(cdi.DefaultStaticDir)), broken)
		}
		asked = append(asked, device.GetSpec().ContainerEdits, device.ContainerEdits)
	}
	for _, e := range asked {
		if err := edits.follow(e); err != nil {
			return edits, fmt.Errorf("the CDI spec of %s %w", strings.Join(names, ", "), err)
		}
	}
	return edits, nil
}

func (e *Edits) follow(spec specs.ContainerEdits) error {
	if spec.IntelRdt != nil || len(spec.NetDevices) > 0 {
		return errors.New("asks for Intel RDT or network devices, which yoq does not provide; remove those")
	}
	e.Env = append(e.Env, spec.Env...)
	for _, node := range spec.DeviceNodes {
		e.Nodes = append(e.Nodes, Bind{Source: cmp.Or(node.HostPath, node.Path), Target: node.Path})
	}
	for _, m := range spec.Mounts {
		if m.Type != "" && m.Type != "bind" {
			return fmt.Errorf("mounts a %s, and yoq follows only binds; remove that", m.Type)
		}
		e.Files = append(e.Files, Bind{m.HostPath, m.ContainerPath, !slices.Contains(m.Options, "ro")})
		if name := sonameOf(m.HostPath); name != "" {
			e.Libraries = append(e.Libraries, Bind{Source: m.HostPath, Target: name})
		}
	}
	for _, hook := range spec.Hooks {
		if err := e.replaceHook(hook); err != nil {
			return err
		}
	}
	return nil
}

// replaceHook gets the effect of NVIDIA's hooks with mounts. No program of the host's is run for a container.
func (e *Edits) replaceHook(hook *specs.Hook) error {
	if program := path.Base(hook.Path); program != "nvidia-ctk" && program != "nvidia-cdi-hook" {
		return fmt.Errorf("has the hook %s, and yoq runs none; remove it", hook.Path)
	}
	for _, arg := range hook.Args {
		target, link, isLink := strings.Cut(strings.TrimPrefix(arg, "--link="), "::")
		if !isLink {
			continue
		}
		if !path.IsAbs(target) {
			target = path.Join(path.Dir(link), target)
		}
		byPath := slices.IndexFunc(e.Files, func(b Bind) bool { return b.Target == target })
		byName := slices.IndexFunc(e.Libraries, func(b Bind) bool { return b.Target == path.Base(target) })
		if byPath >= 0 {
			e.Files = append(e.Files, Bind{Source: e.Files[byPath].Source, Target: link})
		} else if byName >= 0 {
			e.Libraries = append(e.Libraries, Bind{Source: e.Libraries[byName].Source, Target: path.Base(link)})
		}
	}
	return nil
}

// sonameOf returns the name that ldconfig would give a library of this machine's word size.
func sonameOf(file string) string {
	if !strings.Contains(path.Base(file), ".so") {
		return ""
	}
	library, err := elf.Open(file)
	if err != nil {
		return ""
	}
	defer library.Close()
	names, _ := library.DynString(elf.DT_SONAME) // It need have none.
	if name := cmp.Or(names...); library.Class == elf.ELFCLASS64 && !strings.Contains(name, "/") {
		return name
	}
	return ""
}
