package network

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"yoq/network/internal/bpfplane"
	"yoq/network/internal/firewall"
)

// steering is the state of port_map, which takes the ports that are published
// on all addresses before nftables can. Attaching XDP resets some drivers'
// queues, so it is there only while it has work, and stays over a restart.
type steering struct {
	link     int       // Where this Host has attached it, or 0.
	lastUsed time.Time // When a port was last published.
	refused  error     // Why the uplink did not take it. It is not asked again until the host changes.
	unwanted error     // Why it is not even tried.
}

// mappable returns those of forwards that port_map takes.
func mappable(forwards []firewall.Forward) (some []firewall.Forward) {
	for _, f := range forwards {
		if !f.IP.IsValid() {
			some = append(some, f)
		}
	}
	return some
}

func hostPort(f firewall.Forward) netip.AddrPort { return netip.AddrPortFrom(f.IP, f.Port) }

// objection says why port_map should not be on the uplink now, if there is a reason.
func (h *Host) objection() error {
	settings, err := h.registry.Settings()
	switch {
	case err != nil:
		return err
	case h.programs == nil:
		return errors.New("there are no BPF programs")
	case !settings.XDP:
		return errors.New("XDP is turned off")
	case h.view.Uplink == 0:
		return errors.New("the host has no default route")
	}
	// Its rules may go by the translation, which conntrack would not know of.
	other, err := h.firewall.OtherForwardFilter()
	if other != "" {
		return fmt.Errorf("%s filters what the host forwards", other)
	}
	return err
}

// steer attaches or detaches port_map as things now stand.
func (h *Host) steer() error {
	if h.rootless {
		return nil
	}
	s, forwards := &h.steering, mappable(h.forwards())
	if len(forwards) > 0 {
		s.lastUsed = time.Now()
	}
	if time.Since(s.lastUsed) > lingering {
		s.refused = nil
		return h.detachUplink()
	}
	s.unwanted = h.objection()
	if s.unwanted != nil || s.refused != nil {
		return h.detachUplink()
	}
	if h.kernel.XDPLink != h.view.Uplink {
		if err := h.detachUplink(); err != nil {
			return err
		}
	}
	if s.refused = h.attachUplink(forwards); s.refused != nil {
		return h.detachUplink()
	}
	return nil
}

func (h *Host) attachUplink(forwards []firewall.Forward) error {
	ports := h.programs.PortMap()
	if ports == nil {
		return errors.New("port_map could not be loaded")
	}
	if err := ports.SetAddrs(h.view.UplinkAddrs); err != nil || h.steering.link != 0 {
		return err
	}
	h.steering.link, h.kernel.XDPLink = h.view.Uplink, h.view.Uplink
	h.mapPorts(forwards)
	if err := errors.Join(h.registry.setKernelState(h.kernel), h.firewall.SetHost(h.firewallHost())); err != nil {
		return err
	}
	return bpfplane.AttachUplink(h.links, h.view.Uplink, ports)
}

func (h *Host) detachUplink() error {
	if h.kernel.XDPLink == 0 {
		return nil
	}
	if err := bpfplane.DetachUplink(h.links, h.kernel.XDPLink); err != nil {
		return err
	}
	err := h.unmapPorts(h.forwards())
	h.steering.link, h.kernel.XDPLink = 0, 0
	if h.firewall.Installed() {
		err = errors.Join(err, h.firewall.SetHost(h.firewallHost()))
	}
	return errors.Join(err, h.registry.setKernelState(h.kernel))
}

// resumeSteering replaces or removes the port_map of an earlier Host.
func (h *Host) resumeSteering() {
	if err := h.steer(); err != nil {
		h.log.Error("map ports on the uplink", "error", err)
	}
}

// mapPorts cannot fail: nftables carries a port that port_map has no room for.
func (h *Host) mapPorts(forwards []firewall.Forward) {
	if h.steering.link == 0 {
		return
	}
	var refused error
	for _, f := range mappable(forwards) {
		if err := h.programs.PortMap().Balance(hostPort(f), f.UDP, f.Targets, f.Draining); err != nil {
			refused = err
			_ = h.programs.PortMap().Delete(hostPort(f), f.UDP) // Or it would keep its old targets.
		}
	}
	if refused != nil {
		h.log.Warn("leave ports to nftables", "error", refused)
	}
}

func (h *Host) unmapPorts(forwards []firewall.Forward) (errs error) {
	if h.steering.link == 0 {
		return nil
	}
	for _, f := range mappable(forwards) {
		h.steering.lastUsed = time.Now()
		errs = errors.Join(errs, h.programs.PortMap().Delete(hostPort(f), f.UDP))
	}
	return errs
}
