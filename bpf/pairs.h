/* Counters for who talks to whom. */
#pragma once

#include "bridge.h"
#include "isolation.h"
#include "note.h"

struct pair {
	__be32 client, server;
	__u32 port;
};

struct pair_traffic {
	__u64 flows, packets, bytes, denied, resets;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 65536);
	__type(key, struct pair);
	__type(value, struct pair_traffic);
} pairs SEC(".maps");

/* Returns the counters of the pair in skb's note, or NULL if the map is full or
 * its client's own host counts it. Clients from outside share one address, as
 * strangers could fill it. */
static __always_inline struct pair_traffic *pair_of(const struct __sk_buff *skb)
{
	struct pair key = { skb->cb[NOTE_CLIENT], skb->cb[NOTE_SERVER], skb->cb[NOTE_PORT] };

	if (!in_subnet(key.client)) {
		if (is_container(key.client))
			return NULL;
		key.client = 0;
	}

	struct pair_traffic *found = bpf_map_lookup_elem(&pairs, &key), zero = {};

	if (found)
		return found;
	bpf_map_update_elem(&pairs, &key, &zero, BPF_NOEXIST);
	return bpf_map_lookup_elem(&pairs, &key);
}

/* Counts an IP packet for its link, and for the pair in its note. */
static __always_inline void count(const struct __sk_buff *skb)
{
	__u32 flags = skb->cb[NOTE_FLAGS];
	struct pair_traffic *pair = skb->cb[NOTE_SERVER] ? pair_of(skb) : NULL;

	count_for_link(skb, skb->ifindex);
	if (!pair)
		return;
	__sync_fetch_and_add(&pair->packets, 1);
	__sync_fetch_and_add(&pair->bytes, skb->len - ETH_HLEN);
	if (flags & NOTE_OPENS)
		__sync_fetch_and_add(&pair->flows, 1);
	if (flags & NOTE_RESET)
		__sync_fetch_and_add(&pair->resets, 1);
}
