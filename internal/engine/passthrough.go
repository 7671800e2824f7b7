package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"yoq/internal/container"
	"yoq/internal/gpu"
	"yoq/internal/gpu/nvidia"
	"yoq/internal/inroot"
	"yoq/internal/userns"
)

// passthrough is what a launch has of GPUs, adapters and CDI devices.
type passthrough struct {
	nvidia.Edits
	// These keep it from the other GPUs.
	denied []specs.LinuxDeviceCgroup
	masked []string
}

// claimDevices comes before the fork, as the cgroup needs its outcome.
func (l *launch) claimDevices(ctx context.Context) (err error) {
	request, cdi := gpusAndCDI(l.config)
	if request == nil && l.config.Mesh == nil && len(cdi) == 0 {
		return nil
	}
	if l.passed.Edits, err = nvidia.Host().CDI(cdi); err != nil {
		return err
	}
	return l.withGPUsFor(ctx, l.id, func(m gpu.Machine, uses gpu.Uses) (err error) {
		claim := gpuClaim{Holder: l.name}
		var defaults []string
		var chosen []gpu.Device
		if request != nil {
			if chosen, err = l.chooseGPUs(ctx, m, *request, uses); err != nil {
				return err
			}
			if defaults, err = l.passGPUs(m, chosen, request.Share); err != nil {
				return err
			}
			claim.UUIDs, claim.Share = gpu.UUIDs(chosen), request.Share
		}
		for _, d := range chosen {
			claim.Indexes = append(claim.Indexes, d.Index)
		}
		if l.config.Mesh != nil {
			more, err := l.passMesh(m, chosen)
			if err != nil {
				return err
			}
			defaults = append(defaults, more...)
		}
		defaults = slices.DeleteFunc(defaults, func(entry string) bool {
			name, _, _ := strings.Cut(entry, "=")
			return slices.ContainsFunc(l.config.Env, func(set string) bool { return strings.HasPrefix(set, name+"=") })
		})
		l.passed.Env = container.MergeEnv(defaults, l.passed.Env)
		claim.Env = l.passed.Env
		return claim.write(l.run.Container(l.id))
	})
}

// gpusAndCDI takes NVIDIA's CDI names for a request, so that they too are given out once.
func gpusAndCDI(config container.Config) (request *gpu.Request, cdi []string) {
	var named []string
	for _, d := range config.Devices {
		if id, isGPU := strings.CutPrefix(d.Source, gpu.CDIPrefix); isGPU {
			named = append(named, id)
		} else if d.IsCDI() {
			cdi = append(cdi, d.Source)
		}
	}
	if slices.Contains(named, "all") {
		return &gpu.Request{Count: gpu.All}, cdi
	} else if len(named) > 0 {
		return gpu.Request{}.Pinned(named), cdi
	}
	return config.GPUs, cdi
}

func (l *launch) chooseGPUs(ctx context.Context, m gpu.Machine, r gpu.Request, uses gpu.Uses) ([]gpu.Device, error) {
	if r.Share == gpu.MPS && len(m.GPUs) > 0 && !l.mps().Running(ctx) { // CUDA would go on without it, and say nothing.
		return nil, errors.New("MPS is not running; run `yoq gpu mps start`")
	}
	return m.Choose(r, uses)
}

// passGPUs returns the variables that the container's own settings may override.
func (l *launch) passGPUs(m gpu.Machine, chosen []gpu.Device, share gpu.Share) (defaults []string, _ error) {
	edits, err := nvidia.Host().EditsFor(chosen)
	if err != nil {
		return nil, err
	}
	l.passed.Add(edits)
	if share == gpu.MPS {
		l.passed.Add(l.mps().Edits())
	}
	l.passed.Env = append(l.passed.Env, "NVIDIA_VISIBLE_DEVICES="+strings.Join(gpu.UUIDs(chosen), ","))
	// CUDA counts the GPUs that it can open from 0, and many programs take this for numbers.
	visible := gpu.UUIDs(chosen)
	if share != gpu.MPS && !slices.ContainsFunc(chosen, func(d gpu.Device) bool { return d.Instance != nil }) {
		for i := range visible {
			visible[i] = fmt.Sprint(i)
		}
	}
	others, masked := nvidia.Host().Others(m, chosen)
	l.passed.masked = masked
	if !userns.Rootless() { // The kernel takes such rules only from root.
		for _, node := range others {
			l.passed.denied = append(l.passed.denied, denial(node))
		}
	}
	return []string{"CUDA_VISIBLE_DEVICES=" + strings.Join(visible, ","), "NVIDIA_DRIVER_CAPABILITIES=compute,utility"}, nil
}

func denial(node fs.FileInfo) specs.LinuxDeviceCgroup {
	device := node.Sys().(*syscall.Stat_t).Rdev
	major, minor := int64(unix.Major(device)), int64(unix.Minor(device))
	return specs.LinuxDeviceCgroup{Type: "c", Major: &major, Minor: &minor, Access: "rwm"}
}

// passMesh returns what passGPUs does.
func (l *launch) passMesh(m gpu.Machine, chosen []gpu.Device) (defaults []string, _ error) {
	var slots []gpu.Slot
	var adapters []gpu.Adapter
	for _, d := range chosen {
		slots = append(slots, d.Slot)
		nearest, found := m.Nearest(d.Slot)
		if found && !slices.ContainsFunc(adapters, func(a gpu.Adapter) bool { return a.Name == nearest.Name }) {
			adapters = append(adapters, nearest)
		}
	}
	if len(chosen) == 0 {
		adapters = m.Adapters
	}
	if l.config.Mesh.InfiniBand {
		var names []string
		for _, a := range adapters {
			names, slots = append(names, a.Name), append(slots, a.Slot)
		}
		if len(names) == 0 {
			return nil, errors.New("no InfiniBand port is active; check the cable and the subnet manager")
		}
		l.passed.Nodes = append(l.passed.Nodes, nvidia.Host().AdapterNodes(adapters)...)
		// Without the second "=", mlx5_1 would also mean mlx5_10.
		defaults = []string{"NCCL_IB_HCA==" + strings.Join(names, ","), "NCCL_NET=IB", "NCCL_NET_GDR_LEVEL=5"}
	}
	topology := nvidia.Bind{Source: filepath.Join(l.run.Container(l.id), "topology.xml"), Target: "/dev/nccl-topology.xml"}
	l.passed.Files = append(l.passed.Files, topology)
	return append(defaults, "NCCL_TOPO_FILE="+topology.Target), os.WriteFile(topology.Source, gpu.NCCLTopology(slots), 0o644)
}

// addPassed adds the mounts and the variables to the spec.
func (l *launch) addPassed(root *os.File) error {
	p := l.passed
	if len(p.Libraries) > 0 {
		dir := libraryDir(root)
		for _, library := range p.Libraries {
			p.Files = append(p.Files, nvidia.Bind{Source: library.Source, Target: path.Join(dir, library.Target)})
		}
	}
	mounted := map[string]bool{}
	for i, b := range slices.Concat(p.Nodes, p.Files) {
		if err := checkTarget(b.Target); err != nil {
			return err
		}
		if mounted[b.Target] {
			continue
		}
		mounted[b.Target] = true
		mount := bind(b.Source, b.Target, !b.Writable)
		mount.Options = append(mount.Options, "nosuid")
		if isNode := i < len(p.Nodes); isNode {
			mount.Options = append(mount.Options, "dev")
		}
		l.spec.Mounts = append(l.spec.Mounts, mount)
	}
	l.spec.Linux.MaskedPaths = append(slices.Clip(l.spec.Linux.MaskedPaths), p.masked...)
	l.spec.Process.Env = container.MergeEnv(l.spec.Process.Env, p.Env)
	return nil
}

// libraryDir returns the first that an image has of the directories where linkers look.
func libraryDir(root *os.File) string {
	for _, dir := range nvidia.LibraryDirs() {
		if opened, err := inroot.OpenDir(root, dir); err == nil {
			_ = opened.Close()
			return dir
		}
	}
	return "/usr/lib"
}
