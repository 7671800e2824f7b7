package bpfplane

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/bpf"
)

func clsact(link netlink.Link) *netlink.Clsact {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: link.Attrs().Index,
		Parent:    netlink.HANDLE_CLSACT,
		Handle:    netlink.MakeHandle(0xffff, 0),
	}}
}

// classifier is a cls_bpf filter because, unlike a tcx link, that exists on
// Linux 6.1 and outlives the process that attached it.
func classifier(link netlink.Link, f bpf.Filter) *netlink.BpfFilter {
	attrs := netlink.FilterAttrs{
		LinkIndex: link.Attrs().Index,
		Parent:    netlink.HANDLE_MIN_INGRESS,
		Handle:    1,
		Priority:  f.Priority,
		Protocol:  unix.ETH_P_ALL,
	}
	if f.Egress {
		attrs.Parent = netlink.HANDLE_MIN_EGRESS
	}
	return &netlink.BpfFilter{FilterAttrs: attrs, Fd: f.Program.FD(), Name: f.Name, DirectAction: true}
}

// attach reports whether the link had no qdisc for filters before.
func attach(h *netlink.Handle, link netlink.Link, filters ...bpf.Filter) (fresh bool, err error) {
	err = h.QdiscAdd(clsact(link))
	fresh = err == nil
	if errors.Is(err, unix.EEXIST) {
		err = nil
	}
	for _, f := range filters {
		if err == nil {
			err = h.FilterReplace(classifier(link, f))
		}
	}
	switch {
	case errors.Is(err, unix.ENOENT):
		return fresh, fmt.Errorf("attach programs to %s: %w; load the sch_ingress and cls_bpf kernel modules", link.Attrs().Name, err)
	case err != nil:
		return fresh, fmt.Errorf("attach programs to %s: %w", link.Attrs().Name, err)
	}
	return fresh, nil
}

func detach(h *netlink.Handle, link netlink.Link, f bpf.Filter) error {
	filter := classifier(link, f)
	filter.Fd = -1
	return explainDetach(link, h.FilterDel(filter))
}

// Strip takes all programs off one of yoq's own links.
func Strip(h *netlink.Handle, link netlink.Link) error {
	return explainDetach(link, h.QdiscDel(clsact(link)))
}

func explainDetach(link netlink.Link, err error) error {
	// No filter; no qdisc; no link.
	if err == nil || errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENODEV) {
		return nil
	}
	return fmt.Errorf("detach programs from %s: %w", link.Attrs().Name, err)
}
