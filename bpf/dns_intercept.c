//go:build ignore

/* Answers queries for container names as they leave a container, by turning
 * the query around. Whatever is unknown or unusual goes on, untouched, to the
 * resolver in userspace, which knows the same names. */

#include "dns.h"
#include "pairs.h"
#include "udp.h"

#define NAME_SIZE 128
#define MAX_LABELS 8

#define DNS_OFFSET (UDP_OFFSET + sizeof(struct udphdr))
#define NAME_OFFSET (DNS_OFFSET + sizeof(struct dns_header))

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

struct query {
	struct udp_headers net;
	struct dns_header dns;
	struct dns_question question;
	struct dns_opt opt; /* If dns.additionals is set. */
	__u32 question_end;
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

/* Returns the length of the question's name, or 0 if it is cut short,
 * compressed or has too many labels. */
static __always_inline __u64 name_length(struct __sk_buff *skb)
{
	__u64 len = 0;

	for (int i = 0; i <= MAX_LABELS; i++) {
		__u8 label;

		if (bpf_skb_load_bytes(skb, NAME_OFFSET + len, &label, 1) || label > DNS_MAX_LABEL)
			return 0;
		len += 1 + label;
		if (!label)
			return len;
	}
	return 0;
}

/* Reads a plain query: one question of class IN, and at most an EDNS(0) record. */
static __always_inline bool read_query(struct __sk_buff *skb, struct query *q, __u64 *name)
{
	if (bpf_skb_load_bytes(skb, DNS_OFFSET, &q->dns, sizeof(q->dns)) ||
	    q->dns.flags & bpf_htons(DNS_RESPONSE | DNS_OPCODE) ||
	    q->dns.questions != bpf_htons(1) || q->dns.answers || q->dns.authorities)
		return false;

	__u64 len = name_length(skb);

	opaque(len);
	if (len < 2 || len > NAME_SIZE || bpf_skb_load_bytes(skb, NAME_OFFSET, name, len) ||
	    bpf_skb_load_bytes(skb, NAME_OFFSET + len, &q->question, sizeof(q->question)) ||
	    q->question.class != bpf_htons(DNS_CLASS_IN))
		return false;
	q->question_end = NAME_OFFSET + len + sizeof(q->question);

	__u32 end = q->question_end;

	if (q->dns.additionals) {
		if (q->dns.additionals != bpf_htons(1) ||
		    bpf_skb_load_bytes(skb, end, &q->opt, sizeof(q->opt)) || q->opt.name ||
		    q->opt.type != bpf_htons(DNS_TYPE_OPT) || q->opt.version)
			return false;
		end += sizeof(q->opt) + bpf_ntohs(q->opt.len);
	}
	return end == UDP_OFFSET + bpf_ntohs(q->net.udp.len);
}

/* Replaces whatever follows the question. A type that the name lacks gets no
 * record and no error: NXDOMAIN for AAAA would deny the A record too. */
static __always_inline long write_records(struct __sk_buff *skb, struct query *q,
					  const struct record *record)
{
	__be32 addr = *(__be32 *)record->addr;
	bool wants_a = addr && (q->question.type == bpf_htons(DNS_TYPE_A) ||
				q->question.type == bpf_htons(DNS_TYPE_ANY));
	__u32 opt_offset = q->question_end + (wants_a ? sizeof(struct dns_a) : 0);
	struct dns_a a = {
		.name = bpf_htons(DNS_NAME_OF_QUESTION),
		.type = bpf_htons(DNS_TYPE_A),
		.class = bpf_htons(DNS_CLASS_IN),
		.ttl = bpf_htonl(record->ttl),
		.len = bpf_htons(sizeof(a.addr)),
		.addr = addr,
	};
	struct dns_opt opt = {
		.type = bpf_htons(DNS_TYPE_OPT),
		.udp_size = bpf_htons(EDNS_UDP_SIZE),
		.flags = q->opt.flags & bpf_htons(EDNS_DNSSEC_OK),
	};

	q->dns.answers = bpf_htons(wants_a);
	q->dns.flags &= bpf_htons(DNS_RECURSION_DESIRED | DNS_CHECKING_DISABLED);
	q->dns.flags |= bpf_htons(DNS_RESPONSE | DNS_AUTHORITATIVE | DNS_RECURSION_AVAILABLE);
	if (!addr)
		q->dns.flags |= bpf_htons(DNS_NAME_ERROR);

	return bpf_skb_change_tail(skb, opt_offset + (q->dns.additionals ? sizeof(opt) : 0), 0) ||
	       bpf_skb_store_bytes(skb, DNS_OFFSET, &q->dns, sizeof(q->dns), 0) ||
	       (wants_a && bpf_skb_store_bytes(skb, q->question_end, &a, sizeof(a), 0)) ||
	       (q->dns.additionals && bpf_skb_store_bytes(skb, opt_offset, &opt, sizeof(opt), 0));
}

/* Addresses the finished reply to whoever sent the query. */
static __always_inline long write_headers(struct __sk_buff *skb, struct udp_headers *h)
{
	/* The longest reply, in whole words. */
	__u32 datagram[(NAME_OFFSET - UDP_OFFSET + NAME_SIZE + sizeof(struct dns_question) +
			sizeof(struct dns_a) + sizeof(struct dns_opt) + 3) / 4] = {};
	__u8 macs[2][ETH_ALEN];
	__u64 len = skb->len - UDP_OFFSET;

	h->ip.daddr = h->ip.saddr;
	h->ip.saddr = gateway;
	h->ip.ttl = IPDEFTTL;
	h->ip.tot_len = bpf_htons(sizeof(h->ip) + len);
	set_ip_checksum(&h->ip);
	h->udp = (struct udphdr){
		.source = h->udp.dest,
		.dest = h->udp.source,
		.len = bpf_htons(len),
		.check = 0xffff,
	};

	opaque(len);
	return len < sizeof(h->udp) || len > sizeof(datagram) ||
	       bpf_skb_load_bytes(skb, 0, macs, sizeof(macs)) ||
	       bpf_skb_store_bytes(skb, 0, macs[1], ETH_ALEN, 0) ||
	       bpf_skb_store_bytes(skb, ETH_ALEN, macs[0], ETH_ALEN, 0) ||
	       bpf_skb_store_bytes(skb, ETH_HLEN, h, sizeof(*h), 0) ||
	       bpf_skb_load_bytes(skb, UDP_OFFSET, datagram, len) ||
	       set_udp_checksum(skb, h, datagram, sizeof(datagram));
}

/* A client's own view comes before the global one, and the default view after it. */
static __always_inline const struct record *look_up(struct __sk_buff *skb, struct query *q)
{
	union {
		struct name name;
		__u64 words[NAME_SIZE / 8];
	} key = {};
	__be32 client = q->net.ip.saddr;

	if (!read_query(skb, q, key.words))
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

SEC("tc")
int dns_intercept(struct __sk_buff *skb)
{
	struct query q = {};
	__u32 zero = 0;

	if (out_of_bounds(skb) || !read_udp(skb, &q.net) || q.net.ip.daddr != gateway ||
	    q.net.udp.dest != bpf_htons(DNS_PORT))
		return NEXT_FILTER;

	struct counters *counters = bpf_map_lookup_elem(&dns_counters, &zero);

	if (!counters)
		return NEXT_FILTER;

	const struct record *record = look_up(skb, &q);

	if (!record) {
		counters->misses++;
		return NEXT_FILTER;
	}
	/* Half rewritten, the packet is of no use to anyone; the client asks again. */
	if (write_records(skb, &q, record) || write_headers(skb, &q.net))
		return TC_ACT_SHOT;
	counters->hits++;
	if (!redirect_to_peer)
		return bpf_redirect(skb->ifindex, 0);
	count(skb);
	return bpf_redirect_peer(skb->ifindex, 0);
}
