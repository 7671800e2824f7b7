package doctor

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"yoq/bpf"
	"yoq/network"
)

// bpfTrial is what came of loading one of yoq's programs, unattached.
type bpfTrial struct {
	err      error
	compiled bool // To machine code.
}

func tryBPF() bpfTrial {
	dns, err := bpf.LoadDNS(network.Gateway())
	if err != nil {
		return bpfTrial{err: err}
	}
	defer func() { _ = dns.Close() }()
	info, err := dns.Program().Info()
	if err != nil {
		return bpfTrial{}
	}
	size, err := info.JitedSize()
	return bpfTrial{compiled: err == nil && size > 0}
}

func (m machine) ebpf() finding {
	if m.Rootless {
		return warn("an ordinary user may not load BPF programs, so names are answered in userspace",
			"run yoq as root to have the kernel answer them")
	}
	switch err := m.bpf().err; {
	case err == nil:
		return pass("the kernel accepts dns_intercept")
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
