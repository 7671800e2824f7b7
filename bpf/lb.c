//go:build ignore

/* Balances a service's virtual address over its backends.
 *
 * lb_select chooses a backend before policy runs, so that rules judge where a
 * flow really goes, and a denied flow leaves no state. lb_deliver then
 * translates the packets of both directions as their flow's entries say. */

#include "bridge.h"
#include "conntrack.h"
#include "nat.h"
#include "note.h"

#define MAX_SERVICES 16384
#define MAX_BACKENDS 240

#define FNV_OFFSET_BASIS 2166136261u
#define FNV_PRIME 16777619u

/* One value, so that a change is atomic. The draining backends come last. */
struct service {
	__u16 eligible, total;
	__be32 backends[MAX_BACKENDS];
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_SERVICES);
	__type(key, __be32);
	__type(value, struct service);
} services SEC(".maps");

struct search {
	const struct service *service;
	__be32 ports, client;
	__be32 backend;
	__u32 score;
};

static __always_inline __u32 fnv1a(__u32 hash, __be32 word)
{
#pragma unroll
	for (int shift = 0; shift < 32; shift += 8)
		hash = (hash ^ (word >> shift & 0xff)) * FNV_PRIME;
	return hash;
}

/* FNV never carries high bits down, which leaves the scores of neighbouring
 * addresses related, and their shares up to a fifth from even. */
static __always_inline __u32 avalanche(__u32 hash)
{
	hash = (hash ^ hash >> 16) * 0x85ebca6b;
	return hash ^ hash >> 13;
}

static long score_backend(__u64 i, struct search *s)
{
	if (i >= MAX_BACKENDS)
		return 1;

	__be32 backend = s->service->backends[i];
	__u32 score = avalanche(fnv1a(fnv1a(fnv1a(FNV_OFFSET_BASIS, backend), s->ports), s->client));

	if (score >= s->score) {
		s->score = score;
		s->backend = backend;
	}
	return 0;
}

/* Rendezvous hashing: the backend that scores highest with the flow wins.
 * Taking one away thus moves its own flows and no others. */
static __always_inline __be32 choose(const struct service *service, const struct tuple *t)
{
	struct search s = { service, (__u32)t->dport << 16 | t->sport, t->saddr, NO_BACKEND, 0 };

	bpf_loop(service->eligible, score_backend, &s, 0);
	return s.backend;
}

static long match_backend(__u64 i, struct search *s)
{
	if (i >= MAX_BACKENDS || s->service->backends[i] != s->backend)
		return 0;
	s->score = 1;
	return 1;
}

static __always_inline bool has_backend(const struct service *service, __be32 backend)
{
	struct search s = { .service = service, .backend = backend };

	bpf_loop(service->total, match_backend, &s, 0);
	return s.score;
}

static __always_inline __be32 backend_for(const struct service *service, const struct packet *p)
{
	struct track t = find_flow(&p->tuple);

	/* A stray fragment or error starts no flow, and must not be routed out of the host. */
	if (!continues(p, &t))
		return p->kind == PACKET_PLAIN ? choose(service, &p->tuple) : NO_BACKEND;
	if (t.is_reply) /* A backend has called itself. */
		return 0;
	/* A connection cannot move, so it stays even with a backend that has been removed. */
	if (p->kind != PACKET_PLAIN || (p->ip.protocol == IPPROTO_TCP && t.flow->answered) ||
	    has_backend(service, t.to.daddr))
		return t.to.daddr;
	return choose(service, &p->tuple);
}

SEC("tc")
int lb_select(struct __sk_buff *skb)
{
	if (out_of_bounds(skb))
		return NEXT_FILTER;

	struct packet p;
	__be32 daddr;

	skb->cb[NOTE_BACKEND] = 0;
	if (skb->protocol != bpf_htons(ETH_P_IP) || bpf_skb_load_bytes(skb, IP_FIELD(daddr), &daddr, sizeof(daddr)) ||
	    in_subnet(daddr))
		return NEXT_FILTER;

	const struct service *service = bpf_map_lookup_elem(&services, &daddr);

	if (service && read_packet(tc_frame(skb), ZONE_BRIDGE, &p))
		skb->cb[NOTE_BACKEND] = backend_for(service, &p);
	return NEXT_FILTER;
}

static __always_inline long translate_flow(struct __sk_buff *skb)
{
	struct packet p;

	if (!read_packet(tc_frame(skb), ZONE_BRIDGE, &p))
		return -1;

	const struct flow *entry = bpf_map_lookup_elem(&flows, &p.tuple);

	if (!entry)
		return -1;

	struct tuple to = entry->to;

	return translate(tc_frame(skb), &p, &to);
}

/* A packet for a container goes straight to its veth. The bridge would not
 * send it back to its sender, might flood it to others, and under br_netfilter
 * would show the host's firewall half of each translation. */
SEC("tc")
int lb_deliver(struct __sk_buff *skb)
{
	if (out_of_bounds(skb) || skb->protocol != bpf_htons(ETH_P_IP))
		return NEXT_FILTER;

	struct mac dest;
	__be32 daddr;

	if ((skb->cb[NOTE_FLAGS] & NOTE_TRANSLATE && translate_flow(skb)) ||
	    bpf_skb_load_bytes(skb, IP_FIELD(daddr), &daddr, sizeof(daddr)))
		return TC_ACT_SHOT;
	if (!in_subnet(daddr) || is_group(daddr) || daddr == gateway)
		return NEXT_FILTER;
	if (bpf_skb_load_bytes(skb, 0, &dest, sizeof(dest)))
		return TC_ACT_SHOT;
	if (!is_mac_of(&dest, daddr)) {
		dest = mac_of(daddr);
		if (bpf_skb_store_bytes(skb, 0, &dest, sizeof(dest), 0))
			return TC_ACT_SHOT;
	}

	const __u32 *ifindex = bpf_map_lookup_elem(&endpoints, &daddr);

	if (!ifindex)
		return NEXT_FILTER;
	if (!redirect_to_peer)
		return bpf_redirect(*ifindex, 0);
	count_for_link(skb, *ifindex);
	return bpf_redirect_peer(*ifindex, 0);
}
