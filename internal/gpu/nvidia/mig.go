package nvidia

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/NVIDIA/go-nvml/pkg/nvml"

	"yoq/internal/gpu"
)

func instancesOf(parent gpu.Device, handle nvml.Device) (instances []gpu.Device) {
	most, _ := handle.GetMaxMigDeviceCount()
	for index := range most {
		mig, status := handle.GetMigDeviceHandleByIndex(index)
		if status != nvml.SUCCESS { // The indexes have gaps.
			continue
		}
		d := parent
		uuid, uuidStatus := mig.GetUUID()
		gi, giStatus := mig.GetGpuInstanceId()
		ci, ciStatus := mig.GetComputeInstanceId()
		if uuidStatus != nvml.SUCCESS || giStatus != nvml.SUCCESS || ciStatus != nvml.SUCCESS { // It has just gone.
			continue
		}
		memory, _ := mig.GetMemoryInfo()
		d.Name, _ = mig.GetName() // such as "NVIDIA A100-SXM4-40GB MIG 1g.5gb"
		_, profile, _ := strings.Cut(d.Name, " MIG ")
		d.UUID, d.VRAMMB = uuid, int64(memory.Total>>20)
		d.Instance = &gpu.Instance{Index: index, Profile: profile, GPUInstance: gi, ComputeInstance: ci}
		instances = append(instances, d)
	}
	return instances
}

// Profile is a size of MIG instance that a GPU offers.
type Profile struct {
	GPU    int    `json:"gpu"`
	Name   string `json:"name"`
	VRAMMB int64  `json:"vram_mb"`
	// Free is how many more there is room for.
	Free int `json:"free"`

	info nvml.GpuInstanceProfileInfo
}

func (r Root) withGPU(d gpu.Device, use func(library, nvml.Device) error) error {
	return r.withNVML(func(lib library) error {
		handle, status := lib.DeviceGetHandleByIndex(d.Index)
		if err := failed(fmt.Sprint("open GPU ", d.Index), status); err != nil {
			return err
		}
		return use(lib, handle)
	})
}

func (lib library) profiles(d gpu.Device, handle nvml.Device) (all []Profile, _ error) {
	if !d.Partitioned {
		return nil, fmt.Errorf("GPU %d is not in MIG mode; run `yoq gpu mig enable %[1]d`", d.Index)
	} else if !lib.has("nvmlDeviceGetGpuInstanceProfileInfoV") {
		return nil, errors.New("the driver does not name its MIG profiles; install version 510 or later")
	}
	for kind := range nvml.GPU_INSTANCE_PROFILE_COUNT {
		named, status := handle.GetGpuInstanceProfileInfoV(kind).V2()
		if status != nvml.SUCCESS { // No GPU has every kind.
			continue
		}
		var name []byte
		for _, c := range named.Name[:max(slices.Index(named.Name[:], 0), 0)] {
			name = append(name, byte(c))
		}
		p := Profile{GPU: d.Index, Name: strings.TrimPrefix(string(name), "MIG "), VRAMMB: int64(named.MemorySizeMB)}
		p.info = nvml.GpuInstanceProfileInfo{Id: named.Id, SliceCount: named.SliceCount}
		if p.Free, status = handle.GetGpuInstanceRemainingCapacity(&p.info); status != nvml.SUCCESS {
			return nil, failed("ask what room there is", status)
		}
		all = append(all, p)
	}
	return all, nil
}

// Profiles lists those of a GPU in MIG mode.
func (r Root) Profiles(d gpu.Device) (all []Profile, err error) {
	err = r.withGPU(d, func(lib library, handle nvml.Device) error {
		all, err = lib.profiles(d, handle)
		return err
	})
	return all, err
}

// Partition switches MIG mode on or off.
func (r Root) Partition(d gpu.Device, on bool) error {
	return r.withGPU(d, func(_ library, handle nvml.Device) error {
		mode := nvml.DEVICE_MIG_DISABLE
		if on {
			mode = nvml.DEVICE_MIG_ENABLE
		}
		activation, status := handle.SetMigMode(mode)
		if status == nvml.SUCCESS && activation != nvml.SUCCESS {
			return fmt.Errorf("GPU %d will change its mode at its next reset: %w; stop its users, or reboot", d.Index, activation)
		}
		return failed(fmt.Sprint("change the MIG mode of GPU ", d.Index), status)
	})
}

// CreateInstance makes a GPU instance with one compute instance that fills it, and returns its UUID.
func (r Root) CreateInstance(d gpu.Device, profile string) (uuid string, err error) {
	err = r.withGPU(d, func(lib library, handle nvml.Device) error {
		all, err := lib.profiles(d, handle)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(all, func(p Profile) bool { return strings.EqualFold(p.Name, profile) })
		if i < 0 || all[i].Free == 0 {
			return fmt.Errorf("GPU %d has no room for a %.40q; `yoq gpu mig profiles` lists what fits", d.Index, profile)
		}
		instance, status := handle.CreateGpuInstance(&all[i].info)
		if status != nvml.SUCCESS {
			return failed("make the GPU instance", status)
		}
		if err := fill(instance, all[i].info.SliceCount); err != nil {
			return errors.Join(err, failed("remove the GPU instance again", instance.Destroy()))
		}
		info, status := instance.GetInfo()
		for _, made := range instancesOf(d, handle) {
			if made.Instance.GPUInstance == int(info.Id) {
				uuid = made.UUID
			}
		}
		return failed("ask for the instance's id", status)
	})
	return uuid, err
}

func fill(instance nvml.GpuInstance, sliceCount uint32) error {
	for kind := range nvml.COMPUTE_INSTANCE_PROFILE_COUNT {
		info, status := instance.GetComputeInstanceProfileInfo(kind, nvml.COMPUTE_INSTANCE_ENGINE_PROFILE_SHARED)
		if status == nvml.SUCCESS && info.SliceCount == sliceCount {
			_, status = instance.CreateComputeInstance(&info)
			return failed("make the compute instance", status)
		}
	}
	return errors.New("the driver has no compute instance of that size; choose another profile")
}

// DestroyInstance removes a compute instance and, if that was its last, the GPU instance.
func (r Root) DestroyInstance(d gpu.Device) error {
	if d.Instance == nil {
		return fmt.Errorf("%s is a whole GPU; name an instance from `yoq gpu mig list`", d.ID())
	}
	return r.withGPU(d, func(_ library, handle nvml.Device) error {
		instance, status := handle.GetGpuInstanceById(d.Instance.GPUInstance)
		if status == nvml.SUCCESS {
			var compute nvml.ComputeInstance
			if compute, status = instance.GetComputeInstanceById(d.Instance.ComputeInstance); status == nvml.SUCCESS {
				status = compute.Destroy()
			}
		}
		sibling := func(other gpu.Device) bool { return other.Instance.GPUInstance == d.Instance.GPUInstance }
		if status == nvml.SUCCESS && !slices.ContainsFunc(instancesOf(d, handle), sibling) {
			status = instance.Destroy()
		}
		return failed("destroy instance "+d.ID(), status)
	})
}
