package doctor

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"

	"yoq/network"
)

// table writes rules to the kernel as the nft and iptables programs would.
type table struct {
	t    *testing.T
	conn *nftables.Conn
	*nftables.Table
}

type exprs = []expr.Any

const (
	ip, inet           = nftables.TableFamilyIPv4, nftables.TableFamilyINet
	dropAll, acceptAll = nftables.ChainPolicyDrop, nftables.ChainPolicyAccept
)

var (
	accept      = exprs{&expr.Verdict{Kind: expr.VerdictAccept}}
	drop        = exprs{&expr.Verdict{Kind: expr.VerdictDrop}}
	established = exprs{&expr.Match{Name: "conntrack", Rev: 3, Info: &xt.ConntrackMtinfo3{ConntrackMtinfo2: xt.ConntrackMtinfo2{
		ConntrackMtinfoBase: xt.ConntrackMtinfoBase{MatchFlags: uint16(xt.ConntrackState)},
		StateMask:           uint16(expr.CtStateBitESTABLISHED),
	}}}}
)

func newTable(t *testing.T, family nftables.TableFamily, name string) table {
	// Closing a socket after a change waits for an RCU grace period: keep one.
	conn, err := nftables.New(nftables.AsLasting())
	must(t, err)
	t.Cleanup(func() { must(t, conn.CloseLasting()) })
	return table{t, conn, conn.AddTable(&nftables.Table{Family: family, Name: name})}
}

func (tb table) base(name string, hook *nftables.ChainHook, policy nftables.ChainPolicy) {
	tb.conn.AddChain(&nftables.Chain{
		Table: tb.Table, Name: name, Type: nftables.ChainTypeFilter,
		Hooknum: hook, Priority: nftables.ChainPriorityFilter, Policy: &policy,
	})
	must(tb.t, tb.conn.Flush())
}

// insert puts a rule first in a chain, which it makes if need be.
func (tb table) insert(chain string, parts ...exprs) {
	tb.t.Helper()
	c := tb.conn.AddChain(&nftables.Chain{Table: tb.Table, Name: chain})
	tb.conn.InsertRule(&nftables.Rule{Table: tb.Table, Chain: c, Exprs: slices.Concat(parts...)})
	must(tb.t, tb.conn.Flush())
}

// in looks register 1 up in a new set.
func (tb table) in(set nftables.Set, elements ...nftables.SetElement) exprs {
	set.Table, set.Anonymous, set.Constant = tb.Table, true, true
	must(tb.t, tb.conn.AddSet(&set, elements))
	return exprs{&expr.Lookup{SourceRegister: 1, SetName: set.Name, SetID: set.ID, IsDestRegSet: set.IsMap}}
}

func meta(key expr.MetaKey) exprs { return exprs{&expr.Meta{Key: key, Register: 1}} }
func is(data string) exprs        { return exprs{&expr.Cmp{Register: 1, Data: []byte(data)}} }
func from(link string) exprs      { return append(meta(expr.MetaKeyIIFNAME), is(link+"\x00")...) }
func to(link string) exprs        { return append(meta(expr.MetaKeyOIFNAME), is(link+"\x00")...) }
func protocol(p byte) exprs       { return append(meta(expr.MetaKeyL4PROTO), is(string(p))...) }
func jump(chain string) exprs     { return exprs{&expr.Verdict{Kind: expr.VerdictJump, Chain: chain}} }
func port(n uint16) []byte        { return binary.BigEndian.AppendUint16(nil, n) }

func publishing(ports int) machine {
	m := with().serving(network.Status{})
	m.Published = ports
	return m
}

func TestFirewallPassesOverWhatCannotBlock(t *testing.T) {
	onOwnNetwork(t)
	newTable(t, ip, ownTable).base("forward", nftables.ChainHookForward, dropAll)
	newTable(t, nftables.TableFamilyIPv6, "filter").base("FORWARD", nftables.ChainHookForward, dropAll)
	bans := newTable(t, inet, "bans")
	bans.base("input", nftables.ChainHookInput, acceptAll)
	bans.insert("input", exprs{&expr.Payload{Base: expr.PayloadBaseNetworkHeader, Offset: 12, Len: 4, DestRegister: 1}}, is("\xcb\x00\x71\x07"), drop)
	bans.insert("input", meta(expr.MetaKeyMARK), is("mark"), drop)
	expect(t, publishing(1).firewall(), Pass, "no rule blocks yoq0")
}

func TestFirewallOfDocker(t *testing.T) {
	onOwnNetwork(t)
	filter := newTable(t, ip, "filter")
	filter.base("FORWARD", nftables.ChainHookForward, dropAll)
	filter.insert("FORWARD", from("docker0"), accept)
	filter.insert("DOCKER-USER", exprs{&expr.Verdict{Kind: expr.VerdictReturn}})
	filter.insert("FORWARD", jump("DOCKER-USER"))
	expect(t, with().firewall(), Warn, "chain ip filter FORWARD drops", "; run: iptables -I FORWARD -i yoq0 -j ACCEPT && iptables -I FORWARD -o yoq0 -j ACCEPT")
	expect(t, with().asUser(0).firewall(), Pass, "ordinary sockets")

	filter.insert("DOCKER-USER", from(bridge), accept)
	expect(t, with().firewall(), Warn, "FORWARD drops") // The replies, still.
	filter.insert("DOCKER-USER", established, accept)
	expect(t, publishing(2).firewall(), Pass, "chain ip filter FORWARD decides who reaches 2 published ports")
	filter.insert("DOCKER-USER", to(bridge), accept)
	expect(t, publishing(2).firewall(), Pass, "no rule blocks")
}

func TestFirewallOfUFW(t *testing.T) {
	onOwnNetwork(t)
	filter := newTable(t, ip, "filter")
	filter.base("INPUT", nftables.ChainHookInput, dropAll)
	allow := func(p byte, match expr.Any) { filter.insert("ufw-user-input", protocol(p), exprs{match}, accept) }
	anyPort := [2]uint16{0, 65535}
	allow(unix.IPPROTO_TCP, &expr.Match{Name: "tcp", Info: &xt.Tcp{SrcPorts: anyPort, DstPorts: [2]uint16{22, 22}}})
	filter.insert("INPUT", jump("ufw-user-input"))
	expect(t, with().firewall(), Warn, "chain ip filter INPUT drops containers' DNS", "; run: ufw allow in on yoq0 to any port 53")

	allow(unix.IPPROTO_UDP, &expr.Match{Name: "udp", Info: &xt.Udp{SrcPorts: anyPort, DstPorts: [2]uint16{53, 53}}})
	expect(t, with().firewall(), Warn, "DNS") // Over TCP, still.
	allow(unix.IPPROTO_TCP, &expr.Match{Name: "tcp", Info: &xt.Tcp{SrcPorts: anyPort, DstPorts: [2]uint16{53, 53}}})
	expect(t, publishing(0).firewall(), Pass)
	expect(t, publishing(1).firewall(), Warn, "other hosts reach 1 published port without passing chain ip filter INPUT", "-p 127.0.0.1:")
}

func TestFirewallOfFirewalld(t *testing.T) {
	onOwnNetwork(t)
	firewalld := newTable(t, inet, "firewalld")
	for name, hook := range map[string]*nftables.ChainHook{"filter_INPUT": nftables.ChainHookInput, "filter_FORWARD": nftables.ChainHookForward} {
		firewalld.base(name, hook, acceptAll)
		firewalld.insert(name, exprs{&expr.Reject{Type: unix.NFT_REJECT_ICMPX_UNREACH}})
	}
	expect(t, with().firewall(), Warn, "inet firewalld filter_FORWARD", "inet firewalld filter_INPUT", "; run: firewall-cmd --permanent --zone=trusted")
}

func TestFirewallWithSetsAndMaps(t *testing.T) {
	onOwnNetwork(t)
	own := newTable(t, inet, "mine")
	own.base("in", nftables.ChainHookInput, acceptAll)
	own.insert("in", drop)
	allowPorts := func(first, end uint16) {
		own.insert("containers", exprs{&expr.Payload{Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2, DestRegister: 1}},
			own.in(nftables.Set{KeyType: nftables.TypeInetService, Interval: true},
				nftables.SetElement{Key: port(first)}, nftables.SetElement{Key: port(end), IntervalEnd: true}),
			accept)
	}
	allowPorts(20, 53)
	name := make([]byte, unix.IFNAMSIZ)
	copy(name, bridge)
	own.insert("in", meta(expr.MetaKeyIIFNAME), own.in(nftables.Set{KeyType: nftables.TypeIFName, DataType: nftables.TypeVerdict, IsMap: true},
		nftables.SetElement{Key: name, VerdictData: &expr.Verdict{Kind: expr.VerdictJump, Chain: "containers"}}))
	expect(t, with().firewall(), Warn, "; run: nft insert rule inet mine in iifname yoq0 udp dport 53 accept && ")

	allowPorts(50, 60)
	expect(t, with().firewall(), Pass)
}

func TestFirewallAsksOnlyWhatIsLoaded(t *testing.T) {
	onOwnNetwork(t)
	newTable(t, ip, "filter").base("FORWARD", nftables.ChainHookForward, dropAll)
	const release, others, builtIn = releaseFile + "=6.1", "proc/modules=tun 61440 0", "lib/modules/6.1/modules.builtin="
	expect(t, with(others+"\nnf_tables 303104 0").firewall(), Warn, "FORWARD")
	expect(t, with(release, others, builtIn+"kernel/net/netfilter/nf_tables.ko").firewall(), Warn, "FORWARD")
	expect(t, with(release, others, builtIn).firewall(), Pass)
	expect(t, with(release, others).firewall(), Warn, "could not check")
	expect(t, with(release, others, builtIn, "proc/net/ip_tables_names=nat\nfilter").firewall(), Warn, "could not check", "nat, filter", "iptables-legacy -S")
}
