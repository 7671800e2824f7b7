/* Giving a packet other addresses and ports. */
#pragma once

#include "packet.h"

#define ICMP_CHECKSUM 2
#define UDP_CHECKSUM 6
#define TCP_CHECKSUM 16

static __always_inline __u32 address_diff(const struct tuple *from, const struct tuple *to)
{
	return word_diff(from->saddr, to->saddr) + word_diff(from->daddr, to->daddr);
}

static __always_inline __u32 port_diff(const struct tuple *from, const struct tuple *to)
{
	return word_diff((__u32)from->sport << 16 | from->dport, (__u32)to->sport << 16 | to->dport);
}

static __always_inline long set_addresses(struct frame f, __u32 header, const struct tuple *from,
					  const struct tuple *to)
{
	return store(f, header + offsetof(struct iphdr, saddr), &to->saddr, 2 * sizeof(__be32)) ?:
	       add_to_checksum(f, header + offsetof(struct iphdr, check), address_diff(from, to));
}

static __always_inline long set_transport(struct frame f, const struct packet *p, const struct tuple *to)
{
	bool udp = p->ip.protocol == IPPROTO_UDP;
	__u32 field = p->transport + (udp ? UDP_CHECKSUM : TCP_CHECKSUM);
	__u32 addresses = address_diff(&p->tuple, to), ports = port_diff(&p->tuple, to);

	if (store(f, p->transport, &to->sport, 2 * sizeof(__be16)))
		return -1;
	/* UDP sends 0 for no checksum, and so 0xffff for a checksum of 0. */
	if (!f.xdp) {
		__u64 flags = udp ? BPF_F_MARK_MANGLED_0 : 0;

		return bpf_l4_csum_replace(f.ctx, field, 0, addresses, flags | BPF_F_PSEUDO_HDR) ?:
		       bpf_l4_csum_replace(f.ctx, field, 0, ports, flags);
	}

	__u16 check;

	if (load(f, field, &check, sizeof(check)))
		return -1;
	if (udp && !check)
		return 0;
	check = ~fold((__u16)~check + addresses + ports);
	if (udp && !check)
		check = 0xffff;
	return store(f, field, &check, sizeof(check));
}

/* Changes the ports, or a ping's id, under the checksum of an ICMP message. */
static __always_inline long set_icmp_ports(struct frame f, const struct packet *p, const struct tuple *from,
					   const struct tuple *to)
{
	__be16 id = to->sport | to->dport;

	if (from->sport == to->sport && from->dport == to->dport)
		return 0;
	if (has_ports(to->protocol) ? store(f, p->transport, &to->sport, 2 * sizeof(__be16)) :
				      store(f, p->transport + offsetof(union transport, icmp.id), &id, sizeof(id)))
		return -1;
	return add_to_checksum(f, ETH_HLEN + p->ip.ihl * 4 + ICMP_CHECKSUM, port_diff(from, to));
}

/* The quoted IP header keeps its sum, so only the ports change the error's.
 * Nobody checks the quoted transport checksum (RFC 5508). */
static __always_inline long set_quote(struct frame f, const struct packet *p, const struct tuple *to)
{
	struct tuple was = reverse(&p->tuple), now = reverse(to);
	__u32 quote = ETH_HLEN + p->ip.ihl * 4 + sizeof(union transport);

	return set_addresses(f, quote, &was, &now) ?: set_icmp_ports(f, p, &was, &now);
}

/* After a failure the packet is of no use to anyone. */
static __always_inline long translate(struct frame f, const struct packet *p, const struct tuple *to)
{
	struct tuple was = { .saddr = p->ip.saddr, .daddr = p->ip.daddr }, now = *to;

	if (was.saddr != p->tuple.saddr) /* An error from a router on the way. */
		now.saddr = was.saddr;
	if (set_addresses(f, ETH_HLEN, &was, &now))
		return -1;
	if (p->kind == PACKET_ERROR)
		return set_quote(f, p, to);
	if (p->kind == PACKET_FRAGMENT)
		return 0;
	return has_ports(p->ip.protocol) ? set_transport(f, p, to) : set_icmp_ports(f, p, &p->tuple, to);
}
