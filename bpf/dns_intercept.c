//go:build ignore

/* Answers queries for container names as they leave a container, by turning
 * the query around. Whatever is unknown or unusual goes on, untouched, to the
 * resolver in userspace, which knows the same names.
 *
 * Calls to helpers are most of the cost, so the frame is read once, changed on
 * the stack, and written once. Writing to it directly would make the kernel
 * unshare every other packet that passes. */

#include "dns.h"
#include "pairs.h"
#include "udp.h"

#define NAME_SIZE 128
#define MAX_LABELS 8

#define NAME_OFFSET (UDP_OFFSET + sizeof(struct udphdr) + sizeof(struct dns_header))
/* What follows the header in the longest reply, and zeroes to end its last word. */
#define BODY_SIZE (NAME_SIZE + sizeof(struct dns_question) + sizeof(struct dns_a) + sizeof(struct dns_opt) + 5)

/* A view is a set of names. These two always exist. */
#define VIEW_GLOBAL 0
#define VIEW_DEFAULT 1

struct name {
	__u8 wire[NAME_SIZE]; /* In lower case, padded with zeroes. */
	__u32 view;
};

/* With address 0, the name does not exist. */
struct record {
	__u8 addr[4];
	__u32 ttl;
};

struct counters {
	__u64 hits, misses;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 32768);
	__type(key, struct name);
	__type(value, struct record);
} dns_names SEC(".maps");

/* From a client's address to its view, if it has one of its own. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_LINKS);
	__type(key, __be32);
	__type(value, __u32);
} dns_views SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct counters);
} dns_counters SEC(".maps");

/* A query, and then its reply. */
struct message {
	__u16 align_ip;
	struct ethernet eth;
	struct udp_headers net;
	struct dns_header dns;
	__u8 body[BODY_SIZE];
};

/* Lowers eight bytes at once, with no branch for the verifier to explore.
 * Label lengths are below 'A', so they come through unchanged. */
static __always_inline __u64 to_lower(__u64 bytes)
{
	const __u64 each = 0x0101010101010101;
	__u64 ascii = bytes & 0x7f * each;
	__u64 from_a = ascii + (0x80 - 'A') * each;
	__u64 past_z = ascii + (0x7f - 'Z') * each;

	return bytes | (from_a & ~past_z & ~bytes & 0x80 * each) >> 2;
}

/* Returns the length of the question's name, or 0 if it is compressed, too long
 * or has too many labels. */
static __always_inline __u64 name_length(const struct message *m)
{
	__u64 len = 0;

	for (int i = 0; i <= MAX_LABELS && len < NAME_SIZE; i++) {
		__u8 label = m->body[len];

		if (label > DNS_MAX_LABEL)
			return 0;
		len += 1 + label;
		if (!label)
			return len;
		opaque(len);
	}
	return 0;
}

/* Whether m is one question of class IN, at most an EDNS(0) record, and no more. */
static __always_inline bool is_plain_query(const struct message *m, __u64 name_len)
{
	const struct dns_question *question = (void *)m->body + name_len;
	const struct dns_opt *opt = (void *)(question + 1);
	__u32 len = sizeof(m->net.udp) + sizeof(m->dns) + name_len + sizeof(*question);

	if (m->dns.flags & bpf_htons(DNS_RESPONSE | DNS_OPCODE) || m->dns.questions != bpf_htons(1) ||
	    m->dns.answers || m->dns.authorities || question->class != bpf_htons(DNS_CLASS_IN))
		return false;
	if (m->dns.additionals) {
		if (m->dns.additionals != bpf_htons(1) || opt->name || opt->type != bpf_htons(DNS_TYPE_OPT) ||
		    opt->version)
			return false;
		len += sizeof(*opt) + bpf_ntohs(opt->len);
	}
	return len == bpf_ntohs(m->net.udp.len);
}

/* Fills m, and returns the length of the name that it asks for, or 0 if the query is not plain. */
static __always_inline __u64 read_query(struct __sk_buff *skb, struct message *m)
{
	const __u64 room = NAME_OFFSET + BODY_SIZE;
	__u64 len = skb->len < room ? skb->len : room;

	opaque(len);
	if (len < NAME_OFFSET || len > room || bpf_skb_load_bytes(skb, 0, &m->eth, len))
		return 0;
	len = name_length(m);
	opaque(len);
	if (len < 2)
		return 0;
	opaque(len); /* Or clang would make one test of the two, on a copy. */
	return len <= NAME_SIZE && is_plain_query(m, len) ? len : 0;
}

/* A client's own view comes before the global one, and the default view after it. */
static __always_inline const struct record *look_up(struct __sk_buff *skb, __be32 client, __u64 name_len)
{
	union {
		struct name name;
		__u64 words[NAME_SIZE / 8];
	} key = {};

	if (bpf_skb_load_bytes(skb, NAME_OFFSET, key.words, name_len))
		return NULL;
	for (int i = 0; i < NAME_SIZE / 8; i++)
		key.words[i] = to_lower(key.words[i]);

	const __u32 *own = bpf_map_lookup_elem(&dns_views, &client);

	key.name.view = own ? *own : VIEW_GLOBAL;

	const struct record *record = bpf_map_lookup_elem(&dns_names, &key);

	if (record)
		return record;
	key.name.view = key.name.view == VIEW_GLOBAL ? VIEW_DEFAULT : VIEW_GLOBAL;
	return bpf_map_lookup_elem(&dns_names, &key);
}

/* Replaces whatever follows the question, and returns the body's new length. A type
 * that the name lacks gets no record and no error: NXDOMAIN for AAAA would deny
 * the A record too. */
static __always_inline __u64 answer(struct message *m, __u64 name_len, const struct record *record)
{
	const struct dns_question *question = (void *)m->body + name_len;
	const struct dns_opt *opt = (void *)(question + 1);
	__be16 dnssec_ok = opt->flags & bpf_htons(EDNS_DNSSEC_OK);
	__be32 addr = *(__be32 *)record->addr;
	__u64 len = name_len + sizeof(*question);

	m->dns.flags &= bpf_htons(DNS_RECURSION_DESIRED | DNS_CHECKING_DISABLED);
	m->dns.flags |= bpf_htons(DNS_RESPONSE | DNS_AUTHORITATIVE | DNS_RECURSION_AVAILABLE);
	if (!addr) {
		m->dns.flags |= bpf_htons(DNS_NAME_ERROR);
	} else if (question->type == bpf_htons(DNS_TYPE_A) || question->type == bpf_htons(DNS_TYPE_ANY)) {
		m->dns.answers = bpf_htons(1);
		*(struct dns_a *)&m->body[len] = (struct dns_a){
			.name = bpf_htons(DNS_NAME_OF_QUESTION),
			.type = bpf_htons(DNS_TYPE_A),
			.class = bpf_htons(DNS_CLASS_IN),
			.ttl = bpf_htonl(record->ttl),
			.len = bpf_htons(sizeof(addr)),
			.addr = addr,
		};
		len += sizeof(struct dns_a);
	}
	if (m->dns.additionals) {
		*(struct dns_opt *)&m->body[len] = (struct dns_opt){
			.type = bpf_htons(DNS_TYPE_OPT),
			.udp_size = bpf_htons(EDNS_UDP_SIZE),
			.flags = dnssec_ok,
		};
		len += sizeof(struct dns_opt);
	}
	__builtin_memset(&m->body[len], 0, 3); /* The checksum goes by whole words. */
	return len;
}

/* Makes skb the reply in m, addressed to whoever sent the query. */
static __always_inline long send_back(struct __sk_buff *skb, struct message *m, __u64 body_len)
{
	__u64 udp_len = sizeof(m->net.udp) + sizeof(m->dns) + body_len;

	m->eth = (struct ethernet){ .dest = m->eth.source, .source = m->eth.dest, .type = m->eth.type };
	m->net.ip.daddr = m->net.ip.saddr;
	m->net.ip.saddr = gateway;
	m->net.ip.ttl = IPDEFTTL;
	m->net.ip.tot_len = bpf_htons(sizeof(m->net.ip) + udp_len);
	set_ip_checksum(&m->net.ip);
	m->net.udp = (struct udphdr){
		.source = m->net.udp.dest,
		.dest = m->net.udp.source,
		.len = bpf_htons(udp_len),
		.check = 0xffff,
	};
	return bpf_skb_change_tail(skb, UDP_OFFSET + udp_len, 0) ||
	       bpf_skb_store_bytes(skb, 0, &m->eth, UDP_OFFSET + udp_len, 0) ||
	       set_udp_checksum(skb, &m->net, (udp_len + 3) / 4 * 4);
}

SEC("tc")
int dns_intercept(struct __sk_buff *skb)
{
	struct udp_headers net;
	__u32 zero = 0;

	if (out_of_bounds(skb) || !read_udp(skb, &net) || net.ip.daddr != gateway ||
	    net.udp.dest != bpf_htons(DNS_PORT))
		return NEXT_FILTER;

	struct counters *counters = bpf_map_lookup_elem(&dns_counters, &zero);

	if (!counters)
		return NEXT_FILTER;

	struct message m = {};
	__u64 name_len = read_query(skb, &m);
	const struct record *record = name_len ? look_up(skb, net.ip.saddr, name_len) : NULL;

	if (!record) {
		counters->misses++;
		return NEXT_FILTER;
	}
	/* Half rewritten, the packet is of no use to anyone; the client asks again. */
	if (send_back(skb, &m, answer(&m, name_len, record)))
		return TC_ACT_SHOT;
	counters->hits++;
	if (!redirect_to_peer)
		return bpf_redirect(skb->ifindex, 0);
	count(skb);
	return bpf_redirect_peer(skb->ifindex, 0);
}
