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

/* In a key, address 0 stands for all of the uplink's. */
struct socket {
	__be32 addr;
	__be16 port;
	__u16 protocol;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 16384);
	__type(key, struct socket);
	__type(value, struct socket);
} ports SEC(".maps");

/* A set. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 256);
	__type(key, __be32);
	__type(value, __u8);
} uplink_addrs SEC(".maps");

static __always_inline const struct socket *published(__be32 addr, __be16 port, __u16 protocol)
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

/* Finds what p is to be delivered as, and returns false to leave it to the stack. */
static __always_inline bool map_flow(struct xdp_md *md, const struct packet *p, struct tuple *to)
{
	const struct socket *target = published(p->tuple.daddr, p->tuple.dport, p->tuple.protocol);
	struct track t = find_flow(&p->tuple);

	*to = p->tuple;
	if (target) {
		to->daddr = target->addr;
		to->dport = target->port;
	}
	/* A UDP client that keeps sending must follow the port to a new container. */
	if (continues(p, &t) && (t.is_reply || p->tuple.protocol == IPPROTO_TCP || same_ends(&t.to, to))) {
		advance_flow(p, &t);
		*to = t.to;
		return !t.is_reply;
	}
	/* A connection that began before we were attached is nftables's. */
	if (!target || p->kind != PACKET_PLAIN || (p->ip.protocol == IPPROTO_TCP && !p->opens))
		return false;
	return returns_this_way(md, &p->tuple) && !clashes(&p->tuple, to) && !open_flow(&p->tuple, to);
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
	if (!map_flow(md, &p, &to))
		return XDP_PASS;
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
