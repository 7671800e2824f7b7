package network

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/bpf"
	"yoq/network/internal/resolver"
)

// Mode says what carries the network's per-packet work.
type Mode string

// The dataplane modes.
const (
	BPF       Mode = "bpf"
	Userspace Mode = "userspace"
)

// A dataplane answers for containers' names, which are in lower case.
type dataplane interface {
	setName(name string, addr netip.Addr) error
	deleteName(name string) error
	// attach takes over from any earlier dataplane on the bridge, in one step.
	attach(h *netlink.Handle, bridge netlink.Link) error
	// report fills in its part of s.
	report(s *Status) error
	// close leaves whatever is attached at work.
	close() error
}

// newDataplane returns the best dataplane that this process may use.
func newDataplane(rootless bool, res *resolver.Server) dataplane {
	if rootless {
		return userspaceDataplane{res, "an ordinary user may not load BPF programs"}
	}
	program, err := bpf.LoadDNS(Gateway())
	if err != nil {
		return userspaceDataplane{res, err.Error()}
	}
	return bpfDataplane{userspaceDataplane{resolver: res}, program}
}

// userspaceDataplane leaves every query to the resolver.
type userspaceDataplane struct {
	resolver *resolver.Server
	reason   string
}

func (d userspaceDataplane) setName(name string, addr netip.Addr) error {
	d.resolver.Set(name, addr)
	return nil
}

func (d userspaceDataplane) deleteName(name string) error {
	d.resolver.Delete(name)
	return nil
}

// attach removes an earlier program, whose names nobody would update.
func (userspaceDataplane) attach(h *netlink.Handle, bridge netlink.Link) error {
	err := h.FilterDel(dnsFilter(bridge, -1))
	if err == nil || errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EINVAL) { // No filter; no qdisc.
		return nil
	}
	return fmt.Errorf("detach dns_intercept from %s: %w", bridgeName, err)
}

func (d userspaceDataplane) report(s *Status) error {
	s.Dataplane, s.DataplaneReason = Userspace, d.reason
	s.UserspaceAnswers, s.Forwarded = d.resolver.Counts()
	return nil
}

func (userspaceDataplane) close() error { return nil }

// bpfDataplane answers in the kernel. The resolver gets what the program
// passes on, such as queries over TCP, so it learns every name too.
type bpfDataplane struct {
	behind  userspaceDataplane
	program *bpf.DNS
}

func (d bpfDataplane) setName(name string, addr netip.Addr) error {
	if err := d.program.Set(name, addr, resolver.TTL); err != nil {
		return err
	}
	return d.behind.setName(name, addr)
}

func (d bpfDataplane) deleteName(name string) error {
	return errors.Join(d.program.Delete(name), d.behind.deleteName(name))
}

func (d bpfDataplane) attach(h *netlink.Handle, bridge netlink.Link) error {
	err := h.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: bridge.Attrs().Index,
		Parent:    netlink.HANDLE_CLSACT,
		Handle:    netlink.MakeHandle(0xffff, 0),
	}})
	if ignoreExisting(err) == nil {
		err = h.FilterReplace(dnsFilter(bridge, d.program.Program().FD()))
	}
	if err != nil {
		return fmt.Errorf("attach dns_intercept to %s: %w; load the sch_ingress and cls_bpf kernel modules", bridgeName, err)
	}
	return nil
}

func (d bpfDataplane) report(s *Status) (err error) {
	s.Dataplane = BPF
	s.UserspaceAnswers, s.Forwarded = d.behind.resolver.Counts()
	s.KernelAnswers, s.KernelMisses, err = d.program.Counts()
	return err
}

func (d bpfDataplane) close() error { return d.program.Close() }

// dnsFilter is a cls_bpf filter because, unlike a tcx link, that exists on
// Linux 6.1 and outlives the process that attached it.
func dnsFilter(bridge netlink.Link, programFD int) *netlink.BpfFilter {
	return &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: bridge.Attrs().Index,
			Parent:    netlink.HANDLE_MIN_INGRESS,
			Handle:    1,
			Priority:  53,
			Protocol:  unix.ETH_P_IP,
		},
		Fd:           programFD,
		Name:         "dns_intercept",
		DirectAction: true,
	}
}
