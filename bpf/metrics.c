//go:build ignore

/* Counts the IP packets that pass a veth, for its container and for the pair
 * that policy has noted. */

#include "pairs.h"

SEC("tc")
int metrics(struct __sk_buff *skb)
{
	if (!out_of_bounds(skb) && skb->protocol == bpf_htons(ETH_P_IP))
		count(skb);
	return NEXT_FILTER;
}
