//go:build ignore

/* Decides what a container may send, and tracks the flows that pass.
 *
 * Each packet is judged by the rules of whoever opened its flow. So a reply
 * needs no rule of its own, and a new rule holds for old flows too. */

#include "conntrack.h"
#include "dns.h"
#include "isolation.h"
#include "nat.h"
#include "pairs.h"

/* How many source ports a flow tries, its own first. */
#define PORT_TRIES 64

/* The longest match wins. A prefix covers the client, and part of the server. */
struct rule_key {
	__u32 prefix_len;
	__be32 client, server;
};

/* The value says whether to allow. */
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 20);
	__type(key, struct rule_key);
	__type(value, __u32);
} rules SEC(".maps");

struct arp {
	__be16 hardware, protocol;
	__u8 hardware_len, protocol_len;
	__be16 operation;
	struct mac sender_mac;
	__be16 sender[2];
	struct mac target_mac;
	__be16 target[2];
};

/* Counts against the pair in skb's note. */
static __always_inline void count_denial(const struct __sk_buff *skb)
{
	struct pair_traffic *pair = pair_of(skb);

	if (pair)
		__sync_fetch_and_add(&pair->denied, 1);
}

static __always_inline int check_arp(struct __sk_buff *skb, struct link *link)
{
	struct arp arp;

	if (bpf_skb_load_bytes(skb, ETH_HLEN, &arp, sizeof(arp)) || arp.protocol != bpf_htons(ETH_P_IP) ||
	    arp.hardware_len != ETH_ALEN || arp.protocol_len != sizeof(link->addr))
		return drop(link, DROP_MALFORMED);
	if (!is_mac_of(&arp.sender_mac, link->addr) || join_halves(arp.sender) != link->addr)
		return drop(link, DROP_SPOOFED);
	if (!kept_apart(link->addr, join_halves(arp.target)))
		return NEXT_FILTER;
	/* No packet will follow, so this stands for them. */
	skb->cb[NOTE_CLIENT] = link->addr;
	skb->cb[NOTE_SERVER] = join_halves(arp.target);
	skb->cb[NOTE_PORT] = 0;
	count_denial(skb);
	return drop(link, DROP_POLICY);
}

/* Rules go by the IP address, so the frame must not lead anywhere else. */
static __always_inline bool leads_to(const struct mac *dest, __be32 daddr)
{
	if (is_group_mac(dest))
		return is_group(daddr);
	return is_mac_of(dest, gateway) || (in_subnet(daddr) && is_mac_of(dest, daddr));
}

static __always_inline void note_pair(struct __sk_buff *skb, const struct packet *p, const struct track *t)
{
	__be16 port = t->is_reply ? t->to.sport : t->to.dport;

	skb->cb[NOTE_CLIENT] = t->is_reply ? t->to.daddr : p->tuple.saddr;
	skb->cb[NOTE_SERVER] = t->is_reply ? p->tuple.saddr : t->to.daddr;
	skb->cb[NOTE_PORT] = has_ports(p->tuple.protocol) ? bpf_ntohs(port) : 0;
	skb->cb[NOTE_FLAGS] = p->tcp_flags & TCP_RST ? NOTE_RESET : 0;
}

static __always_inline bool is_dns(const struct __sk_buff *skb)
{
	return skb->cb[NOTE_SERVER] == gateway && skb->cb[NOTE_PORT] == DNS_PORT;
}

/* Judges the pair in skb's note by its client's rules, and counts a denial. */
static __always_inline bool denied(const struct __sk_buff *skb)
{
	struct rule_key key = { 64, skb->cb[NOTE_CLIENT], skb->cb[NOTE_SERVER] };
	const __u32 *allow = bpf_map_lookup_elem(&rules, &key);

	if (!allow || *allow || is_dns(skb))
		return false;
	count_denial(skb);
	return true;
}

/* Is denied, with isolation too. Inlined, it has clang keep a pointer into skb->cb, which the verifier refuses. */
__noinline int forbidden(struct __sk_buff *skb)
{
	if (!kept_apart(skb->cb[NOTE_CLIENT], skb->cb[NOTE_SERVER]))
		return denied(skb);
	count_denial(skb);
	return true;
}

static __always_inline bool is_query(const struct packet *p)
{
	return p->tuple.daddr == gateway && p->tuple.dport == bpf_htons(DNS_PORT) && p->tuple.protocol == IPPROTO_UDP;
}

/* Queries would fill the table, and every container may make them. */
static __always_inline bool worth_tracking(const struct __sk_buff *skb, const struct packet *p)
{
	return p->kind == PACKET_PLAIN && !is_group(p->ip.daddr) && !(is_dns(skb) && p->ip.protocol == IPPROTO_UDP);
}

struct port_search {
	struct tuple key, to;
	bool found;
};

static long try_port(__u64 i __attribute__((unused)), struct port_search *s)
{
	if (!clashes(&s->key, &s->to)) {
		s->found = true;
		return 1;
	}
	s->to.sport = bpf_htons(bpf_get_prandom_u32() | 0x8000);
	return 0;
}

/* A client may use one port both for a service and for its backend, and the
 * backend must see two flows. Returns false if no port is found. */
static __always_inline bool avoid_clash(const struct tuple *key, struct tuple *to)
{
	struct port_search s = { *key, *to, false };

	bpf_loop(PORT_TRIES, try_port, &s, 0);
	to->sport = s.to.sport;
	return s.found;
}

static __always_inline int start_flow(struct __sk_buff *skb, struct link *link, const struct packet *p,
				      struct tuple *to)
{
	/* No stack takes a packet from its own address. */
	if (to->daddr == to->saddr)
		to->saddr = p->tuple.daddr;
	if (to->sport && !avoid_clash(&p->tuple, to))
		return drop(link, DROP_TABLE_FULL);

	bool translated = !same_ends(&p->tuple, to);

	/* Untracked, a flow loses nothing but its replies' right to pass. */
	if (open_flow_or_sweep(&p->tuple, to))
		return translated ? drop(link, DROP_TABLE_FULL) : NEXT_FILTER;
	skb->cb[NOTE_FLAGS] |= NOTE_OPENS | (translated ? NOTE_TRANSLATE : 0);
	return NEXT_FILTER;
}

/* Whether t's flow still leads where lb_select says. Only a connection outlasts its service. */
static __always_inline bool on_course(const struct packet *p, const struct track *t, __be32 backend)
{
	if (backend)
		return t->to.daddr == backend;
	return t->is_reply || t->to.daddr == p->tuple.daddr || p->tuple.protocol == IPPROTO_TCP;
}

static __always_inline int judge(struct __sk_buff *skb, struct link *link, const struct packet *p)
{
	__be32 backend = skb->cb[NOTE_BACKEND];
	struct track t = is_query(p) ? (struct track){} : find_flow(&p->tuple);

	if (backend == NO_BACKEND)
		return drop(link, DROP_NO_BACKEND);
	if (!continues(p, &t) || !on_course(p, &t, backend)) {
		t = (struct track){ .to = p->tuple };
		t.to.daddr = backend ?: p->tuple.daddr;
	}
	note_pair(skb, p, &t);
	if (!is_query(p) && forbidden(skb))
		return drop(link, DROP_POLICY);
	expect_fragments(p);
	if (!t.flow)
		return worth_tracking(skb, p) ? start_flow(skb, link, p, &t.to) : NEXT_FILTER;
	advance_flow(p, &t);
	if (!same_ends(&p->tuple, &t.to))
		skb->cb[NOTE_FLAGS] |= NOTE_TRANSLATE;
	return NEXT_FILTER;
}

/* Runs on what a container sends. */
SEC("tc")
int policy(struct __sk_buff *skb)
{
	if (out_of_bounds(skb))
		return NEXT_FILTER;

	struct link *link = link_of(skb);
	struct ethernet eth;
	struct packet p;

	if (!link)
		return TC_ACT_SHOT;
	if (bpf_skb_load_bytes(skb, 0, &eth, sizeof(eth)))
		return drop(link, DROP_MALFORMED);
	if (!is_mac_of(&eth.source, link->addr))
		return drop(link, DROP_SPOOFED);
	if (skb->vlan_present || (eth.type != bpf_htons(ETH_P_IP) && eth.type != bpf_htons(ETH_P_ARP)))
		return drop(link, DROP_PROTOCOL);
	if (eth.type == bpf_htons(ETH_P_ARP))
		return check_arp(skb, link);

	if (!read_packet(tc_frame(skb), ZONE_BRIDGE, &p))
		return drop(link, DROP_MALFORMED);
	if (p.ip.saddr != link->addr || !leads_to(&eth.dest, p.ip.daddr))
		return drop(link, DROP_SPOOFED);
	/* An option can name further hops. IGMP needs one, and goes no further. */
	if (p.ip.ihl != 5 && !is_group(p.ip.daddr))
		return drop(link, DROP_PROTOCOL);
	/* An error speaks for the flow that it quotes, which must be its sender's. */
	if (p.tuple.saddr != link->addr)
		return drop(link, DROP_SPOOFED);
	return judge(skb, link, &p);
}

/* Whom a broadcast or multicast reaches is known only as each copy is delivered. */
static __always_inline int judge_copy(struct __sk_buff *skb, const struct link *link, const struct packet *p)
{
	struct track t = { .to = p->tuple };

	t.to.daddr = link->addr;
	note_pair(skb, p, &t);
	if (is_isolated(link->addr) || denied(skb))
		return TC_ACT_SHOT;
	skb->cb[NOTE_SERVER] = 0; /* It was counted as it was sent. */
	return NEXT_FILTER;
}

/* The bridge floods ARP, which could carry anything. Its sender's MAC has been checked. */
static __always_inline int judge_arp(const struct __sk_buff *skb, const struct mac *sender)
{
	const struct link *link = link_of(skb);

	return link && kept_apart(join_halves(sender->addr), link->addr) ? TC_ACT_SHOT : NEXT_FILTER;
}

/* No rule holds for flows from the host and from outside, but they are tracked
 * so that their replies can pass. One from another host's container is judged
 * here again, since that host may not yet have heard of the server. */
static __always_inline int judge_routed(struct __sk_buff *skb, const struct packet *p)
{
	struct track t = find_flow(&p->tuple);

	expect_fragments(p);
	if (continues(p, &t)) {
		note_pair(skb, p, &t);
		/* Even if denied: once the flow expired, its server would pass for a client. */
		advance_flow(p, &t);
		if (forbidden(skb))
			return TC_ACT_SHOT;
		/* A backend on another host answers in its service's name. */
		return !same_ends(&p->tuple, &t.to) && translate(tc_frame(skb), p, &t.to) ? TC_ACT_SHOT : NEXT_FILTER;
	}
	if (p->kind != PACKET_PLAIN)
		return NEXT_FILTER;
	t.to = p->tuple;
	t.is_reply = p->ip.saddr == gateway && p->ip.protocol == IPPROTO_UDP && p->tuple.sport == bpf_htons(DNS_PORT);
	note_pair(skb, p, &t);
	if (forbidden(skb))
		return TC_ACT_SHOT;
	if (worth_tracking(skb, p) && !open_flow_or_sweep(&p->tuple, &p->tuple))
		skb->cb[NOTE_FLAGS] |= NOTE_OPENS;
	return NEXT_FILTER;
}

/* Runs on what a container is sent. */
SEC("tc")
int policy_inbound(struct __sk_buff *skb)
{
	if (out_of_bounds(skb))
		return NEXT_FILTER;

	struct ethernet eth;
	struct packet p;

	skb->cb[NOTE_SERVER] = 0;
	if (bpf_skb_load_bytes(skb, 0, &eth, sizeof(eth)))
		return NEXT_FILTER;
	if (eth.type != bpf_htons(ETH_P_IP))
		return eth.type == bpf_htons(ETH_P_ARP) ? judge_arp(skb, &eth.source) : NEXT_FILTER;

	bool routed = is_mac_of(&eth.source, gateway), to_group = is_group_mac(&eth.dest);
	const struct link *link = link_of(skb);

	if (!link)
		return NEXT_FILTER;
	/* The bridge floods a frame whose receiver it does not know. */
	if (!to_group && !is_mac_of(&eth.dest, link->addr))
		return is_isolated(link->addr) ? TC_ACT_SHOT : NEXT_FILTER;
	if (!(routed || to_group) || !read_packet(tc_frame(skb), ZONE_BRIDGE, &p))
		return NEXT_FILTER;
	if (!routed)
		return judge_copy(skb, link, &p);
	return p.ip.daddr == link->addr ? judge_routed(skb, &p) : NEXT_FILTER;
}

/* Userspace runs this now and then. It is a socket filter because, unlike a tc
 * program, that cannot be attached to anyone else's traffic. */
SEC("socket")
int policy_sweep(void)
{
	struct census *c = the_census();

	if (c)
		sweep_flows(c, 0);
	return 0;
}
