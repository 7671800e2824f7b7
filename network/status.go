package network

import (
	"cmp"
	"errors"

	"yoq/bpf"
)

// Status describes a running [Host].
type Status struct {
	Dataplane Mode `json:"dataplane"`
	// DataplaneReason says why the dataplane is not [BPF].
	DataplaneReason string `json:"dataplane_reason,omitempty"`
	// Uplink is the way out: "host" as root, else "pasta" or "slirp4netns".
	// If it is empty, UplinkReason gives cause and remedy.
	Uplink       string `json:"uplink"`
	UplinkReason string `json:"uplink_reason,omitempty"`

	// Overlay is "kernel" or "wireguard-go", on a host that has one.
	Overlay string `json:"overlay,omitempty"`

	// These count DNS queries since [Up].
	KernelAnswers    uint64 `json:"kernel_answers"`
	KernelMisses     uint64 `json:"kernel_misses"`
	UserspaceAnswers uint64 `json:"userspace_answers"`
	Forwarded        uint64 `json:"forwarded"`

	// Published counts the ports that other hosts can reach.
	Published int `json:"published,omitempty"`
	// XDPLink names the link on which XDP maps them. If root has published
	// some and it is empty, XDPReason says why nftables does.
	XDPLink   string `json:"xdp_link,omitempty"`
	XDPReason string `json:"xdp_reason,omitempty"`

	// With [BPF]: the flows that are tracked, the most that can be, and how
	// many have found no room.
	Flows        int    `json:"flows,omitempty"`
	MaxFlows     int    `json:"max_flows,omitempty"`
	RefusedFlows uint64 `json:"refused_flows,omitempty"`
}

// Status reports how the network is served, and how many queries it has had.
func (h *Host) Status() Status {
	s := Status{Dataplane: Userspace, Uplink: "host"}
	if h.uplink != nil {
		s.Uplink, s.UplinkReason = h.uplink.Status()
	}
	s.UserspaceAnswers, s.Forwarded = h.resolver.Counts()
	err := h.onDuty(func() error {
		h.reportPorts(&s)
		if h.tunnel != nil {
			s.Overlay = h.tunnel.Kind()
		}
		return h.reportPlane(&s)
	})
	if err != nil {
		h.log.Error("read dataplane status", "error", err)
	}
	return s
}

// Occupancy says how full the BPF maps are. Without [BPF] there are none.
func (h *Host) Occupancy() (all []bpf.Occupancy, err error) {
	err = h.onDuty(func() (err error) {
		if h.programs != nil {
			all, err = h.programs.Occupancy()
		}
		return err
	})
	return all, err
}

func (h *Host) reportPlane(s *Status) (err error) {
	if h.programs == nil {
		s.DataplaneReason = h.noBPF.Error()
		return nil
	}
	flows, sweepErr := h.programs.Sweep()
	s.Dataplane, s.Flows, s.MaxFlows, s.RefusedFlows = BPF, flows.Live, flows.Max, flows.Refused
	s.KernelAnswers, s.KernelMisses, err = h.programs.DNS().Counts()
	return errors.Join(err, sweepErr)
}

func (h *Host) reportPorts(s *Status) {
	for _, b := range h.allBindings() {
		if !b.port.HostIP.IsLoopback() {
			s.Published++
		}
	}
	if h.steering.link != 0 {
		if link, err := h.links.LinkByIndex(h.steering.link); err == nil {
			s.XDPLink = link.Attrs().Name
		}
	} else if !h.rootless && s.Published > 0 {
		s.XDPReason = cmp.Or(h.steering.unwanted, h.steering.refused, errors.New("none is published on all addresses")).Error()
	}
}
