// Package nvidia asks NVIDIA's driver about the GPUs, and says what a container needs to use them.
//
// It loads the driver's libraries at run time, so yoq runs where there are none.
package nvidia

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"yoq/internal/gpu"
)

// Root is the directory that has the driver's dev, proc, sys, usr and etc.
type Root string

// Host returns "/", unless the driver is kept elsewhere, as by a driver container.
func Host() Root { return Root(cmp.Or(os.Getenv("YOQ_DRIVER_ROOT"), "/")) }

func (r Root) path(parts ...string) string {
	return filepath.Join(append([]string{string(r)}, parts...)...)
}

func (r Root) glob(pattern string) []string {
	matches, _ := filepath.Glob(r.path(pattern)) // The patterns are ours.
	return matches
}

// read returns nothing for a file that is not there, as many are optional.
func read(parts ...string) string {
	text, _ := os.ReadFile(filepath.Join(parts...))
	return strings.TrimSpace(string(text))
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// Discover asks NVML, or else procfs, which knows neither memory, links nor health.
func (r Root) Discover() (gpu.Machine, error) {
	m := gpu.Machine{Source: "nvml", GPUs: []gpu.Device{}, Adapters: r.adapters()}
	err := r.withNVML(func(lib library) error { return lib.describe(&m) })
	if errors.Is(err, errNoNVML) {
		err = nil
		m.Source = "none"
		if r.describeFromProc(&m) {
			m.Source = "procfs"
		}
	}
	m.Each(func(d *gpu.Device) { d.Slot = r.slot(r.path("sys/bus/pci/devices", cmp.Or(d.BusID, "unknown"))) })
	return m, err
}

const procGPUs = "proc/driver/nvidia/gpus"

func (r Root) describeFromProc(m *gpu.Machine) (found bool) {
	m.Driver = regexp.MustCompile(`\d{3,}\.\d+(\.\d+)?`).FindString(read(r.path("proc/driver/nvidia/version")))
	for _, dir := range r.glob(procGPUs + "/*") { // In the order of the bus, as NVML counts them.
		fields := map[string]string{}
		for line := range strings.Lines(read(dir, "information")) {
			key, value, _ := strings.Cut(line, ":")
			fields[key] = strings.TrimSpace(value)
		}
		minor, err := strconv.Atoi(fields["Device Minor"])
		if err != nil || fields["GPU Excluded"] == "Yes" {
			continue
		}
		d := gpu.Device{Index: len(m.GPUs), UUID: fields["GPU UUID"], Name: fields["Model"], Minor: minor, Peers: []int{}, Health: gpu.Unknown}
		d.BusID = filepath.Base(dir)
		if !strings.HasPrefix(d.UUID, "GPU-") || strings.Contains(d.UUID, "?") { // It has yet to be opened.
			d.UUID = "GPU-" + d.BusID
		}
		m.GPUs = append(m.GPUs, d)
	}
	return len(m.GPUs) > 0
}

// slot takes a link to a PCI device's directory.
func (r Root) slot(link string) gpu.Slot {
	s := gpu.Slot{BusID: filepath.Base(link), NUMA: -1}
	dir, err := filepath.EvalSymlinks(link)
	if err != nil {
		return s
	}
	if node, err := strconv.Atoi(read(dir, "numa_node")); err == nil {
		s.NUMA = node
	}
	if speed := read(dir, "max_link_speed"); speed != "" {
		s.Link = strings.TrimSuffix(speed, " PCIe") + " x" + read(dir, "max_link_width")
	}
	path := strings.Split(dir, "/")
	s.BusID = path[len(path)-1]
	isRootComplex := func(name string) bool { return strings.HasPrefix(name, "pci") && strings.Contains(name, ":") }
	if first := slices.IndexFunc(path, isRootComplex); first >= 0 {
		s.Bridges = path[first : len(path)-1]
	}
	return s
}

func (r Root) adapters() []gpu.Adapter {
	adapters := []gpu.Adapter{}
	gdr := exists(r.path("sys/module/nvidia_peermem")) || exists(r.path("sys/kernel/mm/memory_peers/nv_mem"))
	for _, dir := range r.glob("sys/class/infiniband/*") {
		a := gpu.Adapter{Name: filepath.Base(dir), GDR: gdr, Slot: r.slot(filepath.Join(dir, "device"))}
		for _, port := range Root(dir).glob("ports/*") {
			var rate float64
			if _, err := fmt.Sscan(read(port, "rate"), &rate); err == nil && read(port, "state") == "4: ACTIVE" {
				a.RateGbps = max(a.RateGbps, rate)
			}
		}
		for _, verbs := range Root(dir).glob("device/infiniband_verbs/uverbs*") {
			a.Nodes = append(a.Nodes, filepath.Base(verbs))
		}
		if a.RateGbps > 0 && len(a.Nodes) > 0 {
			adapters = append(adapters, a)
		}
	}
	return adapters
}
