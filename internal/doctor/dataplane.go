package doctor

import (
	"fmt"
	"os"
	"os/exec"

	"golang.org/x/sys/unix"

	"yoq/network"
)

func (m machine) dataplane() finding {
	s := m.Network
	if s == nil {
		return m.idleDataplane()
	}
	summary := fmt.Sprintf("%s, with nftables: %d names answered in userspace, %d forwarded", s.Dataplane, s.UserspaceAnswers, s.Forwarded)
	if s.Dataplane == network.BPF {
		summary = fmt.Sprintf("%s: %d names answered in the kernel, %d in userspace, %d forwarded; %d of %d flows",
			m.bpfMode(), s.KernelAnswers, s.UserspaceAnswers, s.Forwarded, s.Flows, s.MaxFlows)
	}
	switch {
	case s.XDPLink != "":
		summary += "; ports mapped by XDP on " + s.XDPLink
	case s.XDPReason != "":
		summary += "; ports mapped by nftables, as " + s.XDPReason
	case m.Rootless && s.Uplink != "":
		summary += "; outward through " + s.Uplink
	}
	f := m.judgeDataplane(summary)
	if s.Uplink == "" {
		return finding{Warn, f.message + "; no way out: " + s.UplinkReason}
	}
	return f
}

func (m machine) judgeDataplane(summary string) finding {
	switch s := m.Network; {
	case s.RefusedFlows > 0:
		return warn(fmt.Sprintf("%s; the table of flows was full for %d", summary, s.RefusedFlows),
			"`yoq metrics --pairs` shows who opens so many")
	case s.Dataplane == network.BPF:
	case !m.Rootless:
		return warn(summary+"; "+s.DataplaneReason, "mend that or the ebpf check, then stop all containers")
	case m.bpf().err == nil:
		return warn(summary+"; when the network came up, "+s.DataplaneReason,
			fmt.Sprintf("end the keeper to have it ask the loader again: kill $(cat %s)", m.KeeperPID))
	}
	return pass("%s", summary)
}

func (m machine) bpfMode() string {
	if m.Rootless {
		return string(network.BPF) + ", from the loader"
	}
	return string(network.BPF)
}

// idleDataplane predicts what the first container will get.
func (m machine) idleDataplane() finding {
	const idle = " (the network is not up)"
	mode := m.bpfMode()
	if m.bpf().err != nil {
		mode = string(network.Userspace)
	}
	if !m.Rootless {
		if m.bpf().err != nil {
			return warn("would be "+mode+idle, "mend the ebpf check to have BPF programs do the work")
		}
		return pass("would be %s%s", mode, idle)
	}
	for _, uplink := range []string{"pasta", "slirp4netns"} {
		if _, err := exec.LookPath(uplink); err != nil {
			continue
		}
		// Looking, unlike opening, loads no module.
		if err := unix.Access("/dev/net/tun", unix.R_OK|unix.W_OK); err != nil {
			return warn(fmt.Sprintf("would be %s, with no way out%s: %v", mode, idle, &os.PathError{Op: "access", Path: "/dev/net/tun", Err: err}),
				"load the tun module and give the device mode 0666")
		}
		return pass("would be %s, outward through %s%s", mode, uplink, idle)
	}
	return warn("would be "+mode+", with no way out"+idle, "install pasta (the passt package) or slirp4netns")
}
