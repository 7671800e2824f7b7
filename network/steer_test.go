package network

import (
	"errors"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func (w *world) uplink() netlink.Link {
	w.Helper()
	link, err := netlink.LinkByName("wan0")
	must(w, err)
	return link
}

// translated counts the flows that nftables has translated for port 8080.
func (w *world) translated() (n int) {
	w.Helper()
	flows, err := netlink.ConntrackTableList(netlink.ConntrackTable, unix.AF_INET)
	must(w, err)
	for _, flow := range flows {
		if flow.Forward.DstPort == 8080 && flow.Reverse.SrcPort == 80 {
			n++
		}
	}
	return n
}

func (w *world) wantNftables(reason string) {
	w.Helper()
	if s := w.host.Status(); s.XDPLink != "" || !strings.Contains(s.XDPReason, reason) {
		w.Errorf("status %+v, want nftables because of %q", s, reason)
	}
}

func TestXDPCarriesOutsideClients(t *testing.T) {
	inMode(t, asRoot, func(w *world) {
		outside := w.connectOutside()
		outside.do(func() error { return netlink.RouteAdd(&netlink.Route{Gw: hostAddr.AsSlice()}) })
		w.up()
		if w.uplink().Attrs().Xdp.Attached {
			w.Error("XDP is attached with no port published")
		}
		web := w.launch("web", "8080:80", "8080:80/udp", "8081:81", "8082:82", "8083:83/udp")
		web.serve(80)
		web.chat(81)
		outside.reaches(hostAddr, 8080, "web "+outsideAddr.String())
		web.echoes(outside, hostAddr, 8082, 82)
		outside.cannotReach(web.Addr, 80)
		if _, err := outside.greet(UDP, hostAddr, 8083, patience); !errors.Is(err, unix.ECONNREFUSED) {
			w.Errorf("UDP to a closed port: %v, want it refused", err)
		}
		if s := w.host.Status(); s.XDPLink != "wan0" || w.translated() != 0 {
			w.Errorf("status %+v with %d flows translated by nftables, want all by XDP", s, w.translated())
		}

		c, first := outside.call(TCP, hostAddr, 8081), w.uplink().Attrs().Xdp.ProgId
		reopen := w.closeHost()
		c.answer()
		reopen()
		if c.answer(); w.uplink().Attrs().Xdp.ProgId == first {
			w.Error("the next Host has not replaced the program")
		}

		off := DefaultSettings()
		off.XDP = false
		must(w, errors.Join(w.registry.Configure(off), w.host.Reload()))
		w.wantNftables("turned off")
		outside.reaches(hostAddr, 8080, "web "+outsideAddr.String())
		outside.cannotReach(web.Addr, 80)

		must(w, errors.Join(w.registry.Configure(DefaultSettings()), w.host.Reload(), w.host.Remove()))
		if filters, _ := netlink.FilterList(w.uplink(), netlink.HANDLE_MIN_EGRESS); w.uplink().Attrs().Xdp.Attached || len(filters) > 0 {
			w.Errorf("the uplink is left with %+v and %v", w.uplink().Attrs().Xdp, filters)
		}
	})
}

func TestAnotherXDPProgramStays(t *testing.T) {
	for name, flags := range map[string]int{"native": unix.XDP_FLAGS_DRV_MODE, "generic": unix.XDP_FLAGS_SKB_MODE} {
		t.Run(name, func(t *testing.T) {
			inMode(t, asRoot, func(w *world) {
				outside := w.connectOutside()
				const pass = 2
				theirs, err := ebpf.NewProgram(&ebpf.ProgramSpec{
					Name: "port_map", Type: ebpf.XDP, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, pass), asm.Return()},
				})
				must(w, err)
				defer theirs.Close()
				must(w, netlink.LinkSetXdpFdWithFlags(w.uplink(), theirs.FD(), flags))
				id := w.uplink().Attrs().Xdp.ProgId

				w.up()
				w.launch("web", "8080:80", "8080:80/udp").serve(80)
				outside.reaches(hostAddr, 8080, "web "+outsideAddr.String())
				w.wantNftables("another XDP program")
				if must(w, w.host.Remove()); w.uplink().Attrs().Xdp.ProgId != id {
					w.Error("their program is gone")
				}
			})
		})
	}
}

func TestNftablesCarriesWhereXDPShouldNot(t *testing.T) {
	for reason, arrange := range map[string]func(*world) error{
		"does not take XDP": func(w *world) error { // A bridge has no XDP of its own.
			bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}}
			address, _ := netlink.ParseAddr(hostAddr.String() + "/24")
			return errors.Join(netlink.LinkAdd(bridge), netlink.AddrDel(w.uplink(), address), netlink.LinkSetMaster(w.uplink(), bridge),
				netlink.AddrAdd(bridge, address), netlink.LinkSetUp(bridge), netlink.RouteAdd(&netlink.Route{Gw: outsideAddr.AsSlice()}))
		},
		"ingress qdisc": func(w *world) error {
			return netlink.QdiscAdd(&netlink.Ingress{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: w.uplink().Attrs().Index, Parent: netlink.HANDLE_INGRESS}})
		},
		"chain guard of table wall": func(*world) error {
			var nft nftables.Conn
			table := nft.AddTable(&nftables.Table{Name: "wall", Family: nftables.TableFamilyINet})
			nft.AddChain(&nftables.Chain{Table: table, Name: "guard", Type: nftables.ChainTypeFilter,
				Hooknum: nftables.ChainHookForward, Priority: nftables.ChainPriorityFilter})
			return nft.Flush()
		},
	} {
		t.Run(reason, func(t *testing.T) {
			inMode(t, asRoot, func(w *world) {
				outside := w.connectOutside()
				must(w, arrange(w))
				w.up()
				w.launch("web", "8080:80", "8080:80/udp").serve(80)
				outside.reaches(hostAddr, 8080, "web "+outsideAddr.String())
				w.wantNftables(reason)
			})
		})
	}
}
