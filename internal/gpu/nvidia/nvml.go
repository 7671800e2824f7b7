package nvidia

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/NVIDIA/go-nvml/pkg/nvml"

	"yoq/internal/gpu"
)

var errNoNVML = errors.New("NVML does not load")

// library is NVML between its start and its end.
type library struct{ nvml.Interface }

// nvmlMu guards the bindings' table of versioned symbols, which is global.
var nvmlMu sync.Mutex

// withNVML lets go of the driver afterwards, as a GPU that is open cannot be reset or partitioned.
func (r Root) withNVML(use func(library) error) error {
	nvmlMu.Lock()
	defer nvmlMu.Unlock()
	lib := nvml.New(nvml.WithLibraryPath(r.library("libnvidia-ml.so.1")))
	if status := lib.Init(); status != nvml.SUCCESS {
		return fmt.Errorf("%w: %w; install NVIDIA's driver, and see that nvidia-smi works", errNoNVML, status)
	}
	defer func() { _ = lib.Shutdown() }()
	return use(library{lib})
}

// has must be asked before a call that is newer than driver 450, as a missing symbol ends the process.
func (lib library) has(symbol string) bool { return lib.Extensions().LookupSymbol(symbol) == nil }

func failed(what string, status nvml.Return) error {
	switch status {
	case nvml.SUCCESS:
		return nil
	case nvml.ERROR_NO_PERMISSION:
		return fmt.Errorf("%s: %w; do it as root", what, status)
	}
	return fmt.Errorf("%s: %w", what, status)
}

// each visits the GPUs. One that has fallen off the bus has a status, and no handle.
func (lib library) each(visit func(index int, handle nvml.Device, status nvml.Return)) error {
	count, status := lib.DeviceGetCount()
	for index := range count {
		if handle, status := lib.DeviceGetHandleByIndex(index); status != nvml.ERROR_NO_PERMISSION { // or our own cgroup hides it
			visit(index, handle, status)
		}
	}
	return failed("count the GPUs", status)
}

func busID(pci nvml.PciInfo) string {
	return fmt.Sprintf("%04x:%02x:%02x.0", pci.Domain, pci.Bus, pci.Device)
}

const aSwitch = "switch"

func (lib library) describe(m *gpu.Machine) error {
	m.Driver, _ = lib.SystemGetDriverVersion()
	var links [][]string // by position in m.GPUs
	err := lib.each(func(index int, handle nvml.Device, status nvml.Return) {
		reading := measure(index, handle, status)
		d := gpu.Device{Index: index, UUID: fmt.Sprint("GPU-lost-", index), Minor: -1, Peers: []int{}, Health: reading.Health, Cause: reading.Cause}
		var ends []string
		if status == nvml.SUCCESS {
			identify(&d, handle)
			ends = lib.linksOf(handle)
		}
		m.GPUs, links = append(m.GPUs, d), append(links, ends)
	})
	for i := range m.GPUs {
		for j, other := range m.GPUs {
			if i != j && (slices.Contains(links[i], other.BusID) || slices.Contains(links[i], aSwitch) && slices.Contains(links[j], aSwitch)) {
				m.GPUs[i].Peers = append(m.GPUs[i].Peers, other.Index)
			}
		}
	}
	return err
}

func identify(d *gpu.Device, handle nvml.Device) {
	uuid, uuidStatus := handle.GetUUID()
	minor, minorStatus := handle.GetMinorNumber()
	pci, pciStatus := handle.GetPciInfo()
	err := errors.Join(failed("read its UUID", uuidStatus), failed("read its minor number", minorStatus), failed("read its slot", pciStatus))
	if err != nil {
		d.Health, d.Cause = gpu.Unhealthy, strings.ReplaceAll(err.Error(), "\n", "; ")
		return
	}
	d.UUID, d.Minor, d.BusID = uuid, minor, busID(pci)
	d.Name, _ = handle.GetName()
	if memory, status := handle.GetMemoryInfo(); status == nvml.SUCCESS {
		d.VRAMMB = int64(memory.Total >> 20)
	}
	if major, minor, status := handle.GetCudaComputeCapability(); status == nvml.SUCCESS {
		d.Compute = fmt.Sprint(major, ".", minor)
	}
	if mode, _, status := handle.GetMigMode(); status == nvml.SUCCESS && mode == nvml.DEVICE_MIG_ENABLE {
		d.Partitioned, d.Instances = true, instancesOf(*d, handle)
	}
}

// linksOf lists the far ends of a GPU's active NVLinks.
func (lib library) linksOf(handle nvml.Device) (ends []string) {
	for link := range nvml.NVLINK_MAX_LINKS {
		if state, status := handle.GetNvLinkState(link); status != nvml.SUCCESS || state != nvml.FEATURE_ENABLED {
			continue
		}
		if lib.has("nvmlDeviceGetNvLinkRemoteDeviceType") {
			if kind, status := handle.GetNvLinkRemoteDeviceType(link); status == nvml.SUCCESS && kind == nvml.NVLINK_DEVICE_TYPE_SWITCH {
				ends = append(ends, aSwitch)
				continue
			}
		}
		if pci, status := handle.GetNvLinkRemotePciInfo(link); status == nvml.SUCCESS {
			ends = append(ends, busID(pci))
		}
	}
	return ends
}

// Readings measures every GPU. Without NVML there are none.
func (r Root) Readings() ([]gpu.Reading, error) {
	readings := []gpu.Reading{}
	err := r.withNVML(func(lib library) error {
		return lib.each(func(index int, handle nvml.Device, status nvml.Return) {
			readings = append(readings, measure(index, handle, status))
		})
	})
	if errors.Is(err, errNoNVML) {
		err = nil
	}
	return readings, err
}

// warm is how near to the temperature at which it slows itself a GPU draws a warning.
const warm = 5

func measure(index int, handle nvml.Device, status nvml.Return) gpu.Reading {
	r := gpu.Reading{Index: index, Health: gpu.Unhealthy}
	if status != nvml.SUCCESS {
		r.Cause = status.Error()
		return r
	}
	lost := false
	value := func(n float64, status nvml.Return) *float64 {
		lost = lost || status == nvml.ERROR_GPU_IS_LOST
		if status != nvml.SUCCESS {
			return nil
		}
		return &n
	}
	temperature, status := handle.GetTemperature(nvml.TEMPERATURE_GPU)
	r.Temperature = value(float64(temperature), status)
	busy, status := handle.GetUtilizationRates()
	r.Utilization, r.MemoryUtilization = value(float64(busy.Gpu), status), value(float64(busy.Memory), status)
	memory, status := handle.GetMemoryInfo()
	r.MemoryUsedMB, r.MemoryTotalMB = value(float64(memory.Used>>20), status), value(float64(memory.Total>>20), status)
	milliwatts, status := handle.GetPowerUsage()
	r.PowerWatts = value(float64(milliwatts)/1000, status)
	single, status := handle.GetTotalEccErrors(nvml.MEMORY_ERROR_TYPE_CORRECTED, nvml.VOLATILE_ECC)
	r.SingleBitErrors = value(float64(single), status)
	double, status := handle.GetTotalEccErrors(nvml.MEMORY_ERROR_TYPE_UNCORRECTED, nvml.VOLATILE_ECC)
	r.DoubleBitErrors = value(float64(double), status)
	limit, status := handle.GetTemperatureThreshold(nvml.TEMPERATURE_THRESHOLD_SLOWDOWN)
	switch limited := status == nvml.SUCCESS && r.Temperature != nil; {
	case lost:
		r.Cause = "it has fallen off the bus"
	case r.DoubleBitErrors != nil && double > 0:
		r.Cause = fmt.Sprintf("it has had %d memory errors that could not be corrected", double)
	case limited && temperature >= limit:
		r.Cause = fmt.Sprintf("it is at %d °C, and slows itself from %d", temperature, limit)
	case limited && temperature+warm >= limit:
		r.Health, r.Cause = gpu.Warning, fmt.Sprintf("it is at %d °C", temperature)
	default:
		r.Health = gpu.Healthy
	}
	return r
}
