package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"yoq/internal/doctor/nftrace"
)

const (
	bridge   = "yoq0"
	ownTable = "yoq"
)

func (m machine) firewall() finding {
	if m.Rootless {
		return pass("the host's firewall sees ordinary sockets")
	}
	const byHand = "that forward accepts traffic from and to " + bridge + ", and input port 53 from it"
	rules, err := m.nftables()
	if err != nil {
		return unchecked(err, "see in nft list ruleset "+byHand)
	}
	f := m.judgeFirewall(rules, m.probes())
	// The file is absent until ip_tables is loaded, and reading it loads nothing.
	if legacy, _ := m.read("proc/net/ip_tables_names"); legacy != "" && f.status == Pass {
		return unchecked(fmt.Errorf("legacy iptables has tables (%s)", strings.ReplaceAll(legacy, "\n", ", ")),
			"see in iptables-legacy -S "+byHand)
	}
	return f
}

// nftables returns the host's own rules. With nf_tables not loaded there are
// none, and asking would load it.
func (m machine) nftables() (nftrace.Ruleset, error) {
	loaded, err := m.read("proc/modules")
	if errors.Is(err, fs.ErrNotExist) || strings.Contains("\n"+loaded, "\nnf_tables ") {
		return nftrace.Read(ownTable)
	}
	release, _ := m.read(releaseFile)
	builtIn, err := m.read("lib/modules/" + release + "/modules.builtin")
	if err != nil {
		return nil, fmt.Errorf("find out whether the kernel has nf_tables: %w", err)
	}
	if !strings.Contains(builtIn, "/nf_tables.ko") {
		return nil, nil
	}
	return nftrace.Read(ownTable)
}

// probes stand for the traffic that meets the host's firewall. None is sent.
type probes struct {
	outbound           nftrace.Packet // From a container to another host.
	udpQuery, tcpQuery nftrace.Packet // From a container to the resolver.
	published          nftrace.Packet // From another host to a container.
	unsolicited        nftrace.Packet // From another host to this one.
}

func (m machine) probes() probes {
	const (
		tcp, udp = unix.IPPROTO_TCP, unix.IPPROTO_UDP
		anyPort  = 47913 // One that no rule is likely to name.
	)
	inside, outside := nftrace.Link{Name: bridge}, nftrace.Link{Name: "eth0"}
	if link, err := netlink.LinkByName(bridge); err == nil {
		inside.Index = link.Attrs().Index
	}
	host := netip.AddrFrom4([4]byte{192, 0, 2, 1})
	if link, source, err := defaultRoute(); err == nil {
		outside = nftrace.Link{Name: link.Attrs().Name, Index: link.Attrs().Index}
		host = cmp.Or(source, host)
	}
	gateway := m.containerRange().Addr().Next()
	resolver, container := netip.AddrPortFrom(gateway, 53), netip.AddrPortFrom(gateway.Next(), anyPort)
	// Not an address for documentation, which lists of bogons hold.
	stranger := netip.AddrFrom4([4]byte{1, 2, 3, 4})
	client, server := netip.AddrPortFrom(stranger, anyPort), netip.AddrPortFrom(stranger, 443)
	return probes{
		outbound:    nftrace.Packet{In: inside, Out: outside, Protocol: tcp, From: container, To: server},
		udpQuery:    nftrace.Packet{In: inside, Protocol: udp, From: container, To: resolver},
		tcpQuery:    nftrace.Packet{In: inside, Protocol: tcp, From: container, To: resolver},
		published:   nftrace.Packet{In: outside, Out: inside, Protocol: tcp, From: client, To: container},
		unsolicited: nftrace.Packet{In: outside, Protocol: tcp, From: client, To: netip.AddrPortFrom(host, anyPort)},
	}
}

func (m machine) judgeFirewall(rules nftrace.Ruleset, p probes) finding {
	var problems, commands, remedies []string
	for _, c := range unique(rules.Dropping(p.outbound), rules.Dropping(p.outbound.Reply())) {
		problems = append(problems, fmt.Sprintf("chain %s drops containers' traffic with other hosts", c))
		commands = append(commands, admit(c).forwarding)
	}
	for _, c := range unique(rules.Dropping(p.udpQuery), rules.Dropping(p.tcpQuery)) {
		problems = append(problems, fmt.Sprintf("chain %s drops containers' DNS queries", c))
		commands = append(commands, admit(c).queries)
	}

	summary := "no rule blocks " + bridge
	if m.Network != nil && m.Published > 0 {
		ports := count(m.Published, "published port")
		if guards := rules.Dropping(p.published); guards != nil {
			summary = fmt.Sprintf("containers can get out, and chain %s decides who reaches %s", guards[0], ports)
		} else if bypassed := rules.Dropping(p.unsolicited); bypassed != nil {
			problems = append(problems, fmt.Sprintf("other hosts reach %s without passing chain %s", ports, bypassed[0]))
			remedies = append(remedies, "publish on one address, as in -p 127.0.0.1:8080:80, or filter new connections to "+bridge+" in the forward hook")
		}
	}
	if problems == nil {
		return pass("%s", summary)
	}
	if commands != nil { // Last, to be copied to the end of the line.
		remedies = append(remedies, "run: "+strings.Join(unique(commands), " && "))
	}
	return warn(strings.Join(problems, ", and "), strings.Join(remedies, "; "))
}

// admission is the commands that let containers' packets through a chain.
type admission struct{ forwarding, queries string }

// admit speaks to the program that owns c, which would undo another's change.
func admit(c nftrace.Chain) admission {
	both := func(format, a, b string) string { return fmt.Sprintf(format+" && "+format, a, b) }
	switch {
	case c.Table.Name == "firewalld":
		const trust = "firewall-cmd --permanent --zone=trusted --add-interface=" + bridge + " && firewall-cmd --reload"
		return admission{trust, trust}
	case c.Table.HasChain("ufw-user-input"):
		return admission{both("ufw route allow %s on "+bridge, "in", "out"), "ufw allow in on " + bridge + " to any port 53"}
	case c.String() == "ip filter FORWARD", c.String() == "ip filter INPUT":
		return admission{
			both("iptables -I FORWARD %s "+bridge+" -j ACCEPT", "-i", "-o"),
			both("iptables -I INPUT -i "+bridge+" -p %s --dport 53 -j ACCEPT", "udp", "tcp"),
		}
	}
	insert := "nft insert rule " + c.String()
	return admission{
		both(insert+" %s "+bridge+" accept", "iifname", "oifname"),
		both(insert+" iifname "+bridge+" %s dport 53 accept", "udp", "tcp"),
	}
}

// unique joins lists, keeping the first of equal items.
func unique[T comparable](lists ...[]T) []T {
	var items []T
	for _, item := range slices.Concat(lists...) {
		if !slices.Contains(items, item) {
			items = append(items, item)
		}
	}
	return items
}
