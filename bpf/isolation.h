/* Keeps an isolated container from those with which it shares no network. */
#pragma once

#include "bridge.h"

#define MAX_NETWORKS 32

struct membership {
	__u16 isolated, count;
	__u32 networks[MAX_NETWORKS];
};

/* By address, for the containers that are on any network. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_LINKS);
	__type(key, __be32);
	__type(value, struct membership);
} memberships SEC(".maps");

static __always_inline bool is_isolated(__be32 addr)
{
	const struct membership *m = bpf_map_lookup_elem(&memberships, &addr);

	return m && m->isolated;
}

struct comparison {
	const struct membership *a, *b;
	bool shared;
};

static long compare_networks(__u64 pair, struct comparison *c)
{
	__u64 i = pair % c->a->count, j = pair / c->a->count;

	opaque(i);
	opaque(j);
	if (i >= MAX_NETWORKS || j >= MAX_NETWORKS || c->a->networks[i] != c->b->networks[j])
		return 0;
	c->shared = true;
	return 1;
}

/* Those of a cluster's other hosts are all on a network. */
static __always_inline bool is_container(__be32 addr)
{
	return in_subnet(addr) ? addr != gateway : !!bpf_map_lookup_elem(&memberships, &addr);
}

/* Whether no packet may pass between two addresses. It is not static, so that
 * the verifier checks it once, and not for each path that leads here. */
__noinline int kept_apart(__be32 one, __be32 other)
{
	if (!is_container(one) || !is_container(other))
		return false;

	struct comparison c = { .a = bpf_map_lookup_elem(&memberships, &one) };

	if (!c.a)
		return is_isolated(other);
	c.b = bpf_map_lookup_elem(&memberships, &other);
	if (!c.b)
		return c.a->isolated;
	if (!c.a->isolated && !c.b->isolated)
		return false;
	bpf_loop(c.a->count * c.b->count, compare_networks, &c, 0);
	return !c.shared;
}
