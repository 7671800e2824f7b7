/* The bridge, and the containers on it. */
#pragma once

#include "frame.h"

#define MAX_LINKS 16384

/* Set before loading. */
volatile const __be32 gateway, subnet_mask;
volatile const __u32 lowest_link;
/* Whether the kernel can deliver into a container in one pass. That skips the
 * filters on the way in, which would only have counted the packet. */
volatile const bool redirect_to_peer;

enum drop_reason {
	DROP_POLICY,
	DROP_SPOOFED,
	DROP_PROTOCOL,
	DROP_MALFORMED,
	DROP_NO_BACKEND,
	DROP_TABLE_FULL,
	DROP_REASONS,
};

/* The bridge's end of a container's veth. */
struct link {
	__be32 addr;
	__u64 packets, bytes;
	__u64 drops[DROP_REASONS];
};

/* By interface index. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_LINKS);
	__type(key, __u32);
	__type(value, struct link);
} links SEC(".maps");

/* From a container's address to its interface index. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_LINKS);
	__type(key, __be32);
	__type(value, __u32);
} endpoints SEC(".maps");

/* Whoever holds a program can attach it with tcx to any link in sight, the
 * host's too: the kernel checks privilege only at loading. So a program that
 * is loaded for an ordinary user acts only on interface indexes which the
 * host's links never reach, and which the user can choose only in namespaces
 * of their own. Every tc program begins with this test. */
static __always_inline bool out_of_bounds(const struct __sk_buff *skb)
{
	return skb->ifindex < lowest_link;
}

static __always_inline struct link *link_of(const struct __sk_buff *skb)
{
	__u32 ifindex = skb->ifindex;

	return bpf_map_lookup_elem(&links, &ifindex);
}

static __always_inline void count_for_link(const struct __sk_buff *skb, __u32 ifindex)
{
	struct link *link = bpf_map_lookup_elem(&links, &ifindex);

	if (link) {
		__sync_fetch_and_add(&link->packets, 1);
		__sync_fetch_and_add(&link->bytes, skb->len - ETH_HLEN);
	}
}

static __always_inline int drop(struct link *link, enum drop_reason reason)
{
	__sync_fetch_and_add(&link->drops[reason], 1);
	return TC_ACT_SHOT;
}

static __always_inline bool in_subnet(__be32 addr)
{
	return !((addr ^ gateway) & subnet_mask);
}

/* Multicast or broadcast. */
static __always_inline bool is_group(__be32 addr)
{
	return (addr & bpf_htonl(0xf0000000)) == bpf_htonl(0xe0000000) || addr == 0xffffffff ||
	       addr == (gateway | ~subnet_mask);
}

/* On the bridge a MAC address is a prefix and the IP address. */
struct mac {
	__be16 prefix, addr[2];
};

static __always_inline struct mac mac_of(__be32 addr)
{
	return (struct mac){ bpf_htons(0x0200 | 'y'), { addr, addr >> 16 } };
}

static __always_inline __be32 join_halves(const __be16 addr[2])
{
	return addr[0] | (__u32)addr[1] << 16;
}

static __always_inline bool is_mac_of(const struct mac *mac, __be32 addr)
{
	struct mac want = mac_of(addr);

	return !((mac->prefix ^ want.prefix) | (mac->addr[0] ^ want.addr[0]) | (mac->addr[1] ^ want.addr[1]));
}

static __always_inline bool is_group_mac(const struct mac *mac)
{
	return mac->prefix & bpf_htons(0x0100);
}

struct ethernet {
	struct mac dest, source;
	__be16 type;
};
