package doctor

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"yoq/bpf"
	"yoq/internal/loader"
	"yoq/network"
)

// bpfTrial is what came of loading yoq's programs, unattached, or of asking
// whether the loader would.
type bpfTrial struct {
	err      error
	storage  error // Only storage_metrics needs the kernel's BTF.
	compiled bool  // To machine code.
}

func tryBPF(rootless bool) bpfTrial {
	if rootless {
		return bpfTrial{err: loader.Probe()}
	}
	programs, err := bpf.LoadNetwork(bpf.NetworkConfig{Subnet: network.Subnet()})
	if err != nil {
		return bpfTrial{err: err}
	}
	defer programs.Close()
	var trial bpfTrial
	if info, err := programs.Programs["policy"].Info(); err == nil {
		size, err := info.JitedSize()
		trial.compiled = err == nil && size > 0
	}
	storage, err := bpf.LoadStorage(0)
	if trial.storage = err; err == nil {
		_ = storage.Close()
	}
	return trial
}

func (m machine) ebpf() finding {
	switch err := m.bpf().err; {
	case m.Rootless && err == nil:
		return pass("the loader gives this user the programs")
	case m.Rootless && errors.Is(err, loader.ErrAbsent):
		return warn("an ordinary user may not load BPF programs, so nftables does their work and block I/O is not counted",
			"run `sudo yoq setup` to have a loader provide them")
	case m.Rootless:
		return finding{Warn, err.Error()}
	case err == nil && m.bpf().storage != nil:
		return finding{Warn, "block I/O is not counted: " + m.bpf().storage.Error()}
	case err == nil:
		return pass("the kernel accepts all seven programs")
	case errors.Is(err, unix.EPERM):
		return warn(err.Error(), "give yoq CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN on the host, and no seccomp filter")
	case errors.Is(err, unix.ENOSYS):
		return warn("the kernel has no BPF", "use one built with CONFIG_BPF_SYSCALL")
	default:
		return warn(strings.ReplaceAll(err.Error(), "\n", " "), "use Linux 6.1 or later, built with CONFIG_NET_CLS_BPF")
	}
}

func (m machine) bpfJIT() finding {
	// The sysctl shows only in the first network namespace.
	switch setting, err := m.read("proc/sys/net/core/bpf_jit_enable"); {
	case setting == "0":
		return warn("BPF programs are interpreted, which is slow", "set the sysctl net.core.bpf_jit_enable to 1")
	case err == nil, !m.Rootless && m.bpf().compiled:
		return pass("BPF programs are compiled to machine code")
	default:
		return unchecked(fmt.Errorf("net.core.bpf_jit_enable: %w", errors.Unwrap(err)),
			"run doctor in the host's network namespace, on a kernel built with CONFIG_BPF_JIT")
	}
}
