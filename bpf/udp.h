/* Reading and checksumming whole UDP datagrams in tc programs. */
#pragma once

#include "frame.h"

#include <linux/udp.h>

/* With no IP options. */
#define UDP_OFFSET (ETH_HLEN + sizeof(struct iphdr))

struct udp_headers {
	struct iphdr ip;
	struct udphdr udp;
};

/* Reads the headers of a whole UDP datagram whose lengths agree with each
 * other and with the frame. Fragments and IP options are left to the stack. */
static __always_inline bool read_udp(struct __sk_buff *skb, struct udp_headers *h)
{
	if (skb->protocol != bpf_htons(ETH_P_IP) || skb->vlan_present || skb->gso_size)
		return false;
	if (bpf_skb_load_bytes(skb, ETH_HLEN, h, sizeof(*h)))
		return false;

	__u32 ip_len = bpf_ntohs(h->ip.tot_len);

	return h->ip.version == 4 && h->ip.ihl == 5 && h->ip.protocol == IPPROTO_UDP &&
	       !(h->ip.frag_off & bpf_htons(IP_MORE_FRAGMENTS | IP_FRAGMENT_OFFSET)) &&
	       ETH_HLEN + ip_len <= skb->len &&
	       sizeof(h->ip) + bpf_ntohs(h->udp.len) == ip_len;
}

static __always_inline void set_ip_checksum(struct iphdr *ip)
{
	const __u16 __attribute__((may_alias)) *halves = (void *)ip;
	__u32 sum = 0;

	ip->check = 0;
#pragma unroll
	for (__u32 i = 0; i < sizeof(*ip) / sizeof(*halves); i++)
		sum += halves[i];
	ip->check = ~fold(sum);
}

/* Computes the checksum of a datagram whose checksum field holds 0xffff, the
 * empty sum. A copy begins at h->udp, and is padded with zeroes to size bytes.
 *
 * Under checksum offload the field must cover the pseudo-header alone, and a
 * program cannot ask whether offload is on. The helper knows: it then ignores
 * the second of the two sums. */
static __always_inline long set_udp_checksum(struct __sk_buff *skb, struct udp_headers *h, __u32 size)
{
	const __u32 field = UDP_OFFSET + offsetof(struct udphdr, check);
	__u32 outer = fold(h->ip.saddr) + fold(h->ip.daddr) + bpf_htons(IPPROTO_UDP) + h->udp.len;
	__u32 inner = bpf_csum_diff(NULL, 0, (__be32 *)&h->udp, size, 0);

	return bpf_l4_csum_replace(skb, field, 0, outer, BPF_F_PSEUDO_HDR | BPF_F_MARK_MANGLED_0) ?:
	       bpf_l4_csum_replace(skb, field, 0, inner, BPF_F_MARK_MANGLED_0);
}
