//go:build ignore

/* Maps published ports to containers on the host's uplink.
 *
 * port_map readdresses a packet before the stack has seen it, and leaves the
 * stack to route it. port_map_reply undoes that on the way out. nftables has
 * the same ports, and gets whatever these two pass over. */

#include "bridge.h"
#include "conntrack.h"
#include "nat.h"

#define AF_INET 2
#define VLAN_ID 0x0fff
#define MAX_TARGETS 240

/* Address 0 stands for all of the uplink's. */
struct socket {
	__be32 addr;
	__be16 port;
	__u16 protocol;
};

/* One value, so that a change is atomic. The draining ones come last. */
struct targets {
	__u16 eligible, total;
	__be32 addrs[MAX_TARGETS];
	__be16 ports[MAX_TARGETS];
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 16384);
	__type(key, struct socket);
	__type(value, struct targets);
} ports SEC(".maps");

/* A set. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 256);
	__type(key, __be32);
	__type(value, __u8);
} uplink_addrs SEC(".maps");

static __always_inline const struct targets *published(__be32 addr, __be16 port, __u16 protocol)
{
	struct socket one = { addr, port, protocol }, all = { 0, port, protocol };

	return bpf_map_lookup_elem(&ports, &one) ?: bpf_map_lookup_elem(&ports, &all);
}

/* A reply that left by another link would not be translated back. */
static __always_inline bool returns_this_way(struct xdp_md *md, const struct tuple *t)
{
	struct bpf_fib_lookup route = { .family = AF_INET, .ifindex = md->ingress_ifindex };

	route.ipv4_src = t->daddr;
	route.ipv4_dst = t->saddr;

	long result = bpf_fib_lookup(md, &route, sizeof(route), 0);

	return (result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH) &&
	       route.ifindex == md->ingress_ifindex;
}

struct target_search {
	const struct targets *targets;
	__be32 addr;
	__be16 port;
	bool found;
};

static long match_target(__u64 i, struct target_search *s)
{
	if (i >= MAX_TARGETS || s->targets->addrs[i] != s->addr || s->targets->ports[i] != s->port)
		return 0;
	s->found = true;
	return 1;
}

/* A client that keeps sending UDP, or its SYN, must follow the port to a new container. */
static __always_inline bool stays(const struct packet *p, const struct track *t, const struct targets *targets)
{
	if (t->is_reply || (p->tuple.protocol == IPPROTO_TCP && (t->flow->answered || !targets)))
		return true;
	if (!targets)
		return false;

	struct target_search s = { targets, t->to.daddr, t->to.dport, false };

	bpf_loop(targets->total, match_target, &s, 0);
	return s.found;
}

/* Not random, as two CPUs may each take a packet for their flow's first. */
static __always_inline __u32 spread(const struct tuple *t)
{
	const __u64 golden_ratio = 0x9e3779b97f4a7c15;

	return ((__u64)t->saddr << 16 | t->sport) * golden_ratio >> 40;
}

enum fate { FOR_THE_STACK, MAPPED, MUST_WAIT };

/* Finds what p is to be delivered as. */
static __always_inline enum fate map_flow(struct xdp_md *md, const struct packet *p, struct tuple *to)
{
	const struct targets *targets = published(p->tuple.daddr, p->tuple.dport, p->tuple.protocol);
	struct track t = find_flow(&p->tuple);

	if (continues(p, &t) && stays(p, &t, targets)) {
		advance_flow(p, &t);
		*to = t.to;
		return t.is_reply ? FOR_THE_STACK : MAPPED;
	}
	/* A connection that began before we were attached is nftables's. */
	if (!targets || p->kind != PACKET_PLAIN || (p->ip.protocol == IPPROTO_TCP && !p->opens) ||
	    !returns_this_way(md, &p->tuple))
		return FOR_THE_STACK;

	__u64 choice = targets->eligible ? spread(&p->tuple) % targets->eligible : MAX_TARGETS;

	opaque(choice);
	if (choice >= MAX_TARGETS)
		return MUST_WAIT;
	*to = p->tuple;
	to->daddr = targets->addrs[choice];
	to->dport = targets->ports[choice];
	return clashes(&p->tuple, to) || open_flow(&p->tuple, to) ? FOR_THE_STACK : MAPPED;
}

static __always_inline bool is_tag(__be16 type)
{
	return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

/* Whether the stack could take the frame for a packet addressed to a container.
 * It looks through any number of tags for VLAN 0, of which only one has a use. */
static __always_inline bool trespasses(struct xdp_md *md, __be16 type)
{
	struct {
		__be16 control, type;
	} tag;
	__u32 offset = IP_FIELD(daddr);
	__be32 daddr;

	if (is_tag(type)) {
		if (load(xdp_frame(md), ETH_HLEN, &tag, sizeof(tag)) || tag.control & bpf_htons(VLAN_ID))
			return false;
		if (is_tag(tag.type))
			return true;
		type = tag.type;
		offset += sizeof(tag);
	}
	return type == bpf_htons(ETH_P_IP) && !load(xdp_frame(md), offset, &daddr, sizeof(daddr)) &&
	       bpf_map_lookup_elem(&endpoints, &daddr) && !bpf_map_lookup_elem(&uplink_addrs, &daddr);
}

SEC("xdp")
int port_map(struct xdp_md *md)
{
	struct ethernet eth;
	struct packet p;
	struct tuple to;

	if (load(xdp_frame(md), 0, &eth, sizeof(eth)))
		return XDP_PASS;
	/* The firewall cannot tell a packet that we readdressed from one that came so. */
	if (trespasses(md, eth.type))
		return XDP_DROP;
	if (eth.type != bpf_htons(ETH_P_IP) || !read_packet(xdp_frame(md), ZONE_UPLINK, &p) ||
	    !has_ports(p.tuple.protocol) || !bpf_map_lookup_elem(&uplink_addrs, &p.ip.daddr))
		return XDP_PASS;
	/* Mapped or not, lest its fragments follow an earlier datagram with the same id. */
	expect_fragments(&p);

	enum fate fate = map_flow(md, &p, &to);

	if (fate != MAPPED)
		return fate == MUST_WAIT ? XDP_DROP : XDP_PASS;
	return translate(xdp_frame(md), &p, &to) ? XDP_DROP : XDP_PASS;
}

SEC("tc")
int port_map_reply(struct __sk_buff *skb)
{
	struct packet p;

	if (out_of_bounds(skb) || skb->protocol != bpf_htons(ETH_P_IP) || skb->vlan_present ||
	    !read_packet(tc_frame(skb), ZONE_UPLINK, &p) || !has_ports(p.tuple.protocol))
		return NEXT_FILTER;

	struct track t = find_flow(&p.tuple);

	if (t.flow) {
		advance_flow(&p, &t);
		if (!t.is_reply)
			return NEXT_FILTER;
		expect_fragments(&p);
		return translate(tc_frame(skb), &p, &t.to) ? TC_ACT_SHOT : NEXT_FILTER;
	}

	/* Masquerading may send from a published port. What comes back is a reply
	 * for the stack, not a new client. */
	struct tuple inbound = reverse(&p.tuple);

	if (p.ip.protocol == IPPROTO_UDP && p.kind == PACKET_PLAIN &&
	    published(p.tuple.saddr, p.tuple.sport, IPPROTO_UDP) && !find_flow(&inbound).flow)
		open_flow(&p.tuple, &p.tuple);
	return NEXT_FILTER;
}
