//go:build ignore

/* Counts the IP packets that pass a veth, for its container and for the pair
 * that policy has noted. */

#include "pairs.h"

SEC("tc")
int metrics(struct __sk_buff *skb)
{
	if (out_of_bounds(skb) || skb->protocol != bpf_htons(ETH_P_IP))
		return NEXT_FILTER;

	__u32 bytes = skb->len - ETH_HLEN, flags = skb->cb[NOTE_FLAGS];

	count_packet(skb, skb->ifindex);

	struct pair_traffic *pair = skb->cb[NOTE_SERVER] ? pair_of(skb) : NULL;

	if (pair) {
		__sync_fetch_and_add(&pair->packets, 1);
		__sync_fetch_and_add(&pair->bytes, bytes);
		if (flags & NOTE_OPENS)
			__sync_fetch_and_add(&pair->flows, 1);
		if (flags & NOTE_RESET)
			__sync_fetch_and_add(&pair->resets, 1);
	}
	return NEXT_FILTER;
}
