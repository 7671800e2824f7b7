/* The bytes of an Ethernet frame, alike for tc and XDP. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

/* Unlike TC_ACT_OK, this lets the filters after ours run. */
#define NEXT_FILTER TC_ACT_UNSPEC

#define IP_MORE_FRAGMENTS 0x2000
#define IP_FRAGMENT_OFFSET 0x1fff

#define IP_FIELD(name) (ETH_HLEN + offsetof(struct iphdr, name))

/* Keeps clang from checking a copy of x, which tells the verifier nothing
 * about the register that is used afterwards. */
#define opaque(x) asm volatile("" : "+r"(x))

/* Passed by value to inlined functions, so the compiler decides every test of xdp. */
struct frame {
	void *ctx;
	bool xdp;
};

#define tc_frame(skb) ((struct frame){ skb, false })
#define xdp_frame(md) ((struct frame){ md, true })

static __always_inline __u32 frame_len(struct frame f)
{
	return f.xdp ? bpf_xdp_get_buff_len(f.ctx) : ((struct __sk_buff *)f.ctx)->len;
}

static __always_inline long load(struct frame f, __u32 offset, void *to, __u32 len)
{
	return f.xdp ? bpf_xdp_load_bytes(f.ctx, offset, to, len) :
		       bpf_skb_load_bytes(f.ctx, offset, to, len);
}

static __always_inline long store(struct frame f, __u32 offset, const void *from, __u32 len)
{
	return f.xdp ? bpf_xdp_store_bytes(f.ctx, offset, (void *)from, len) :
		       bpf_skb_store_bytes(f.ctx, offset, from, len, 0);
}

static __always_inline __u16 fold(__u32 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

/* What replacing one word with another adds to a checksum (RFC 1624). */
static __always_inline __u32 word_diff(__be32 from, __be32 to)
{
	return fold(~from) + fold(to);
}

/* For a checksum that is never offloaded. */
static __always_inline long add_to_checksum(struct frame f, __u32 offset, __u32 diff)
{
	__u16 check;

	if (load(f, offset, &check, sizeof(check)))
		return -1;
	check = ~fold((__u16)~check + diff);
	return store(f, offset, &check, sizeof(check));
}
