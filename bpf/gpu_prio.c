//go:build ignore

/* Marks the collective traffic of a training rank, on whose veth it runs.
 *
 * NCCL and Gloo pick their ports at random, so it is told from the rank's name
 * lookups, downloads and NFS by having an unprivileged port at both ends. */

#include "bridge.h"
#include "packet.h"

/* Routing derives a priority afresh from the DSCP, and from AF42 it derives
 * TC_PRIO_INTERACTIVE. */
#define COLLECTIVE_DSCP 36
#define COLLECTIVE_PRIORITY 6

#define ECN_BITS 0x03
#define FIRST_UNPRIVILEGED_PORT 1024

SEC("tc")
int gpu_prio(struct __sk_buff *skb)
{
	struct packet p;

	if (out_of_bounds(skb) || skb->protocol != bpf_htons(ETH_P_IP) ||
	    !read_packet(tc_frame(skb), ZONE_BRIDGE, &p) || !has_ports(p.ip.protocol) ||
	    bpf_ntohs(p.tuple.sport) < FIRST_UNPRIVILEGED_PORT || bpf_ntohs(p.tuple.dport) < FIRST_UNPRIVILEGED_PORT)
		return NEXT_FILTER;

	__u8 tos = COLLECTIVE_DSCP << 2 | (p.ip.tos & ECN_BITS);

	skb->priority = COLLECTIVE_PRIORITY;
	if (store(tc_frame(skb), IP_FIELD(tos), &tos, sizeof(tos)) ||
	    add_to_checksum(tc_frame(skb), IP_FIELD(check), word_diff(bpf_htons(p.ip.tos), bpf_htons(tos))))
		return TC_ACT_SHOT;
	return NEXT_FILTER;
}
