package nvidia

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"yoq/internal/gpu"
)

// Edits are what a container is given. Each of Nodes, Files and Libraries is bound from the host.
type Edits struct {
	Env          []string
	Nodes, Files []Bind
	// Libraries have only a name for a target, and go where the container's linker looks.
	Libraries []Bind
}

// Bind is a host's path, and where a container has it.
type Bind struct {
	Source, Target string
	Writable       bool
}

// Add appends more.
func (e *Edits) Add(more Edits) {
	e.Env, e.Nodes = append(e.Env, more.Env...), append(e.Nodes, more.Nodes...)
	e.Files, e.Libraries = append(e.Files, more.Files...), append(e.Libraries, more.Libraries...)
}

// LibraryDirs are where a linker looks without its cache: Debian's, Red Hat's, and anyone's.
func LibraryDirs() []string {
	triplet := map[string]string{"amd64": "x86_64", "arm64": "aarch64"}[runtime.GOARCH] + "-linux-gnu"
	return []string{"/usr/lib/" + triplet, "/usr/lib64", "/usr/lib", "/lib"}
}

// libraries finds those of a pattern in the first directory that has any.
func (r Root) libraries(pattern string) []string {
	for _, dir := range LibraryDirs() {
		if found := slices.Concat(r.glob(dir+"/"+pattern), r.glob(dir+"/nvidia/current/"+pattern)); len(found) > 0 {
			return found
		}
	}
	return nil
}

// library returns a name for dlopen.
func (r Root) library(name string) string {
	if found := r.libraries(name); len(found) > 0 {
		return found[0]
	} else if r != "/" {
		return r.path(name)
	}
	return name
}

func (r Root) program(name string) string {
	found := slices.Concat(r.glob("usr/bin/"+name), r.glob("usr/local/bin/"+name))
	return cmp.Or(found...)
}

func (r Root) nodes(names ...string) (found []Bind) {
	for _, name := range names {
		if exists(r.path("dev", name)) {
			found = append(found, Bind{Source: r.path("dev", name), Target: "/dev/" + name})
		}
	}
	return found
}

// ownNodes names the nodes that are one device's.
func (r Root) ownNodes(d gpu.Device) []string {
	names := []string{fmt.Sprint("nvidia", d.Minor)}
	if d.Instance == nil {
		return names
	}
	gi := fmt.Sprintf("gpu%d/gi%d/", d.Minor, d.Instance.GPUInstance)
	for _, capability := range []string{gi + "access ", fmt.Sprintf("%sci%d/access ", gi, d.Instance.ComputeInstance)} {
		_, rest, _ := strings.Cut("\n"+read(r.path("proc/driver/nvidia-caps/mig-minors")), "\n"+capability)
		minor, _, _ := strings.Cut(rest, "\n")
		names = append(names, "nvidia-caps/nvidia-cap"+minor)
	}
	return names
}

// EditsFor follows the CDI spec of NVIDIA's toolkit if that has the devices, and otherwise finds the driver's files.
func (r Root) EditsFor(devices []gpu.Device) (edits Edits, _ error) {
	if names, all := r.cdiNames(devices); all {
		return r.CDI(names)
	}
	required := []string{"nvidiactl"}
	for _, d := range devices {
		required = append(required, r.ownNodes(d)...)
	}
	for _, name := range required {
		if !exists(r.path("dev", name)) {
			return edits, fmt.Errorf("%s is missing; run nvidia-smi once as root, which makes it", r.path("dev", name))
		}
	}
	if len(r.libraries("libcuda.so.1")) == 0 {
		return edits, fmt.Errorf("libcuda.so.1 is not in %s; install the driver's libraries, or describe them with `nvidia-ctk cdi generate`",
			r.path(LibraryDirs()[0]))
	}
	edits.Nodes = r.nodes(append(required, "nvidia-uvm", "nvidia-uvm-tools")...)
	for name := range strings.FieldsSeq(`cuda cudadebugger nvidia-ml nvidia-cfg nvidia-opencl nvidia-gpucomp nvidia-ptxjitcompiler nvidia-nvvm
		nvidia-allocator nvidia-pkcs11 nvidia-pkcs11-openssl3 nvcuvid nvidia-encode nvidia-opticalflow`) {
		for _, path := range r.libraries("lib" + name + ".so*") {
			if source, err := filepath.EvalSymlinks(path); err == nil {
				edits.Libraries = append(edits.Libraries, Bind{Source: source, Target: filepath.Base(path)})
			}
		}
	}
	if smi, err := filepath.EvalSymlinks(r.program("nvidia-smi")); err == nil && smi != "." {
		edits.Files = []Bind{{Source: smi, Target: "/usr/bin/nvidia-smi"}}
	}
	return edits, nil
}

// Others returns the host's nodes, and the paths in /proc, of the devices that are not among these.
func (r Root) Others(m gpu.Machine, ours []gpu.Device) (nodes []os.FileInfo, proc []string) {
	var own []string
	for _, d := range ours {
		own = append(own, r.ownNodes(d)...)
	}
	for _, d := range m.Devices() {
		for _, name := range r.ownNodes(d) {
			if info, err := os.Stat(r.path("dev", name)); err == nil && !slices.Contains(own, name) {
				nodes = append(nodes, info)
			}
		}
		if d.BusID != "" && !slices.Contains(own, r.ownNodes(d)[0]) {
			proc = append(proc, "/"+procGPUs+"/"+d.BusID)
		}
	}
	return nodes, proc
}

// AdapterNodes are what verbs need.
func (r Root) AdapterNodes(adapters []gpu.Adapter) []Bind {
	names := []string{"infiniband/rdma_cm"}
	for _, a := range adapters {
		for _, node := range a.Nodes {
			names = append(names, "infiniband/"+node)
		}
	}
	return r.nodes(names...)
}
