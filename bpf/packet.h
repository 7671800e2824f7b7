/* Which flow an IPv4 packet belongs to. */
#pragma once

#include "frame.h"

#define TCP_HLEN 20
#define TCP_FIN 0x01
#define TCP_SYN 0x02
#define TCP_RST 0x04
#define TCP_ACK 0x10

#define ICMP_ECHO_REPLY 0
#define ICMP_UNREACHABLE 3
#define ICMP_ECHO 8
#define ICMP_TIME_EXCEEDED 11
#define ICMP_PARAMETER_PROBLEM 12

/* A packet is seen with the same addresses on a veth and on the uplink. */
enum zone {
	ZONE_BRIDGE,
	ZONE_UPLINK,
};

/* A ping's id is its client's port. Other protocols have none. */
struct tuple {
	__be32 saddr, daddr;
	__be16 sport, dport;
	__u16 protocol, zone;
};

enum packet_kind {
	PACKET_PLAIN,	 /* Whole, or a first fragment. */
	PACKET_FRAGMENT, /* Any other fragment. */
	PACKET_ERROR,	 /* An ICMP error; its tuple is that of an answer to what it quotes. */
};

struct packet {
	struct iphdr ip;
	struct tuple tuple;
	__u32 transport; /* Where the header with the ports is, the quoted one in an error. */
	__u8 kind, tcp_flags;
	bool opens; /* Only a client sends it. */
};

/* The first eight bytes after the IP header, which every ICMP error quotes. */
union transport {
	struct {
		__be16 source, dest;
	};
	struct {
		__u8 type, code;
		__be16 check, id, sequence;
	} icmp;
};

struct datagram {
	__be32 saddr, daddr;
	__be16 id;
	__u8 protocol, zone;
};

/* The tuple of each datagram whose first fragment was seen of late. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1024);
	__type(key, struct datagram);
	__type(value, struct tuple);
} fragments SEC(".maps");

static __always_inline struct tuple reverse(const struct tuple *t)
{
	return (struct tuple){ t->daddr, t->saddr, t->dport, t->sport, t->protocol, t->zone };
}

/* Compares what translation can change. */
static __always_inline bool same_ends(const struct tuple *a, const struct tuple *b)
{
	__u32 differs = (a->saddr ^ b->saddr) | (a->daddr ^ b->daddr) | (a->sport ^ b->sport) | (a->dport ^ b->dport);

	opaque(differs); /* One branch for the verifier, not four. */
	return !differs;
}

static __always_inline bool has_ports(__u16 protocol)
{
	return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP;
}

static __always_inline struct datagram datagram_of(const struct packet *p)
{
	return (struct datagram){ p->ip.saddr, p->ip.daddr, p->ip.id, p->ip.protocol, p->tuple.zone };
}

/* Lets the later fragments of p's datagram find its flow. */
static __always_inline void expect_fragments(const struct packet *p)
{
	if (p->kind == PACKET_PLAIN && p->ip.frag_off & bpf_htons(IP_MORE_FRAGMENTS)) {
		struct datagram key = datagram_of(p);

		bpf_map_update_elem(&fragments, &key, &p->tuple, BPF_ANY);
	}
}

static __always_inline void set_ports(struct tuple *t, const union transport *header)
{
	if (has_ports(t->protocol)) {
		t->sport = header->source;
		t->dport = header->dest;
	} else if (t->protocol == IPPROTO_ICMP && header->icmp.type == ICMP_ECHO) {
		t->sport = header->icmp.id;
	} else if (t->protocol == IPPROTO_ICMP && header->icmp.type == ICMP_ECHO_REPLY) {
		t->dport = header->icmp.id;
	}
}

static __always_inline bool read_error(struct frame f, struct packet *p, __u32 end)
{
	__u32 quote = p->transport + sizeof(union transport);
	union transport header;
	struct iphdr ip;

	if (load(f, quote, &ip, sizeof(ip)) || ip.ihl < 5 || ip.saddr != p->ip.daddr)
		return false;
	p->transport = quote + ip.ihl * 4;
	if (p->transport + sizeof(header) > end || load(f, p->transport, &header, sizeof(header)))
		return false;

	struct tuple quoted = { ip.saddr, ip.daddr, .protocol = ip.protocol, .zone = p->tuple.zone };

	set_ports(&quoted, &header);
	p->tuple = reverse(&quoted);
	p->kind = PACKET_ERROR;
	return true;
}

/* Returns false if the packet is malformed. A header counts only if it lies
 * within the IP packet: what pads a frame, or comes in another fragment, could
 * show us other ports than the receiver will see. */
static __always_inline bool read_packet(struct frame f, enum zone zone, struct packet *p)
{
	union transport header;

	*p = (struct packet){};
	if (load(f, ETH_HLEN, &p->ip, sizeof(p->ip)) || p->ip.version != 4 || p->ip.ihl < 5)
		return false;
	p->tuple = (struct tuple){ p->ip.saddr, p->ip.daddr, .protocol = p->ip.protocol, .zone = zone };
	p->transport = ETH_HLEN + p->ip.ihl * 4;

	__u32 end = ETH_HLEN + bpf_ntohs(p->ip.tot_len);

	if (end > frame_len(f) || p->transport > end)
		return false;

	__u32 offset = (bpf_ntohs(p->ip.frag_off) & IP_FRAGMENT_OFFSET) * 8;

	if (offset) {
		struct datagram key = datagram_of(p);
		const struct tuple *first = bpf_map_lookup_elem(&fragments, &key);

		if (first)
			p->tuple = *first;
		p->kind = PACKET_FRAGMENT;
		/* It could overwrite the flags that the first one showed (RFC 1858). */
		return p->ip.protocol != IPPROTO_TCP || offset >= TCP_HLEN;
	}
	if (!has_ports(p->ip.protocol) && p->ip.protocol != IPPROTO_ICMP)
		return true;
	if (p->transport + sizeof(header) > end || load(f, p->transport, &header, sizeof(header)))
		return false;
	set_ports(&p->tuple, &header);

	if (p->ip.protocol == IPPROTO_TCP) {
		if (p->transport + TCP_HLEN > end || load(f, p->transport + 13, &p->tcp_flags, 1))
			return false;
		p->opens = (p->tcp_flags & (TCP_SYN | TCP_ACK)) == TCP_SYN;
	} else if (p->ip.protocol == IPPROTO_ICMP) {
		__u8 type = header.icmp.type;

		if (type == ICMP_UNREACHABLE || type == ICMP_TIME_EXCEEDED || type == ICMP_PARAMETER_PROBLEM)
			return read_error(f, p, end);
		p->opens = type == ICMP_ECHO;
	}
	return true;
}
