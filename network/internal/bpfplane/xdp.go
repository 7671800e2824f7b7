package bpfplane

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"yoq/bpf"
)

// AttachUplink puts port_map on a link of the host, in place of an earlier
// port_map but of no other program. It uses only a driver's own XDP: the
// generic kind would slow all of the link's traffic. After a failure, call DetachUplink.
func AttachUplink(h *netlink.Handle, index int, ports *bpf.PortMap) error {
	link, err := h.LinkByIndex(index)
	if err != nil {
		return fmt.Errorf("find the uplink: %w", err)
	}
	name := link.Attrs().Name
	if link.Attrs().EncapType != "ether" {
		return fmt.Errorf("%s is not Ethernet", name)
	}
	earlier, err := ownProgram(link)
	if err != nil {
		return err
	}
	defer earlier.Close()
	// That qdisc would take our filter for one of its own, on the wrong side.
	qdiscs, err := h.QdiscList(link)
	if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "ingress" }) {
		return fmt.Errorf("%s has an ingress qdisc", name)
	} else if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return fmt.Errorf("list the qdiscs of %s: %w", name, err)
	}

	xdp, replies := ports.Programs()
	fresh, err := attach(h, link, replies)
	if err == nil {
		if err = swapXDP(link, earlier, xdp); err == nil {
			return nil
		}
		err = fmt.Errorf("the driver of %s does not take XDP: %w", name, err)
	}
	if fresh {
		return errors.Join(err, Strip(h, link))
	}
	return err
}

// DetachUplink undoes AttachUplink, this process's or another's. The qdisc
// stays, as others may have come to use it.
func DetachUplink(h *netlink.Handle, index int) error {
	link, err := h.LinkByIndex(index)
	if errors.As(err, &netlink.LinkNotFoundError{}) {
		return nil
	} else if err != nil {
		return fmt.Errorf("find the uplink: %w", err)
	}
	if own, _ := ownProgram(link); own != nil {
		defer own.Close()
		if err := swapXDP(link, own, nil); err != nil {
			return fmt.Errorf("detach port_map from %s: %w", link.Attrs().Name, err)
		}
	}
	filters, err := h.FilterList(link, netlink.HANDLE_MIN_EGRESS)
	for _, f := range filters {
		if ours, ok := f.(*netlink.BpfFilter); ok && ours.Name == "port_map_reply" {
			err = errors.Join(err, h.FilterDel(&netlink.BpfFilter{FilterAttrs: ours.FilterAttrs, Fd: -1}))
		}
	}
	return explainDetach(link, err)
}

// ownProgram returns the port_map on link, or nil if there is no XDP program.
// Another's program is an error.
func ownProgram(link netlink.Link) (*ebpf.Program, error) {
	xdp := link.Attrs().Xdp
	if xdp == nil || !xdp.Attached {
		return nil, nil
	}
	program, err := ebpf.NewProgramFromID(ebpf.ProgramID(xdp.ProgId))
	if err == nil && isPortMap(program) {
		return program, nil
	}
	_ = program.Close()
	return nil, fmt.Errorf("%s has another XDP program", link.Attrs().Name)
}

// isPortMap goes by a map as well, since anyone may choose the name.
func isPortMap(program *ebpf.Program) bool {
	info, err := program.Info()
	if err != nil || info.Name != "port_map" {
		return false
	}
	ids, _ := info.MapIDs()
	return slices.ContainsFunc(ids, func(id ebpf.MapID) bool {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			return false
		}
		defer m.Close()
		info, err := m.Info()
		return err == nil && info.Name == "uplink_addrs"
	})
}

// swapXDP has the kernel check that from is what link runs, so that a program
// attached since we looked is not displaced. Either may be nil. It goes by
// netlink because a BPF link would end with this process.
func swapXDP(link netlink.Link, from, to *ebpf.Program) error {
	fd := func(program *ebpf.Program) []byte {
		if program == nil {
			return nl.Uint32Attr(^uint32(0))
		}
		return nl.Uint32Attr(uint32(program.FD()))
	}
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = int32(link.Attrs().Index)
	xdp := nl.NewRtAttr(unix.IFLA_XDP|unix.NLA_F_NESTED, nil)
	xdp.AddRtAttr(unix.IFLA_XDP_FD, fd(to))
	xdp.AddRtAttr(unix.IFLA_XDP_EXPECTED_FD, fd(from))
	xdp.AddRtAttr(unix.IFLA_XDP_FLAGS, nl.Uint32Attr(unix.XDP_FLAGS_DRV_MODE|unix.XDP_FLAGS_REPLACE))

	request := nl.NewNetlinkRequest(unix.RTM_SETLINK, unix.NLM_F_ACK)
	request.AddData(header)
	request.AddData(xdp)
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}
