package doctor

import (
	"errors"
	"io/fs"
	"path"
	"strings"
)

func (m machine) gpu() finding {
	const (
		bus          = "sys/bus/pci/devices"
		nvidia       = "0x10de"
		displayClass = "0x03"
	)
	if nodes, _ := fs.Glob(m.root, "dev/nvidia[0-9]*"); len(nodes) > 0 {
		return pass("%s", count(len(nodes), "NVIDIA GPU"))
	}
	devices, err := m.listSysfs(bus)
	if err != nil {
		return unchecked(err, "mount /sys")
	}
	cards := 0
	for _, device := range devices {
		vendor, _ := m.read(path.Join(bus, device, "vendor"))
		class, _ := m.read(path.Join(bus, device, "class"))
		if vendor == nvidia && strings.HasPrefix(class, displayClass) {
			cards++
		}
	}
	if cards > 0 {
		return warn(count(cards, "NVIDIA GPU")+" with no device in /dev", "install NVIDIA's driver and run nvidia-smi once")
	}
	return warn("no NVIDIA GPU, which only GPU workloads need", "for those, add one and install its driver")
}

func (m machine) infiniBand() finding {
	const class = "sys/class/infiniband"
	devices, err := m.listSysfs(class)
	if err != nil {
		return unchecked(err, "mount /sys")
	}
	if len(devices) == 0 {
		return warn("no InfiniBand adapter, which only speeds up training across hosts", "for that, add one and load its driver")
	}
	ports, _ := fs.Glob(m.root, class+"/*/ports/*/state")
	for _, port := range ports {
		if state, _ := m.read(port); strings.HasSuffix(state, "ACTIVE") {
			return pass("%s", strings.Join(devices, ", "))
		}
	}
	return warn("no port of "+strings.Join(devices, ", ")+" is active", "check the cable and the subnet manager")
}

// listSysfs takes a missing directory for an empty one, provided that sysfs
// itself is there to say so.
func (m machine) listSysfs(dir string) ([]string, error) {
	entries, err := fs.ReadDir(m.root, dir)
	if errors.Is(err, fs.ErrNotExist) {
		_, err = fs.Stat(m.root, "sys/class")
	}
	var names []string
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names, err
}
