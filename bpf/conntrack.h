/* Connection tracking.
 *
 * A flow has two entries, keyed by what its client and its server send. Each
 * holds the tuple that such a packet is delivered with, whose reverse is the
 * other's key. The client's has the state, and the server's counts only while
 * the two agree, so neither needs a lock. */
#pragma once

#include "packet.h"

#define MAX_FLOWS 262144

#define SECOND 1000000000ULL
#define TIMEOUT_CLOSED (10 * SECOND)
#define TIMEOUT_OPENING (30 * SECOND)
#define TIMEOUT_DATAGRAMS (180 * SECOND)
#define TIMEOUT_HALF_CLOSED (3600 * SECOND)
#define TIMEOUT_CONNECTED (5 * 24 * 3600 * SECOND)

/* A full table gives up the flows that have less than this left: those that are
 * closed, and those that have stalled for a second in opening. */
#define EXPENDABLE (TIMEOUT_OPENING - SECOND)

/* The flags are whole bytes because both directions set them at once. */
struct flow {
	struct tuple to;
	__u64 expires;
	bool is_server, answered, established, reset, client_fin, server_fin;
};

/* An LRU map would take all its memory at once, and let a flood evict others'
 * connections. Timers would stop when no process holds the map. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 2 * MAX_FLOWS);
	__type(key, struct tuple);
	__type(value, struct flow);
} flows SEC(".maps");

struct census {
	__u64 swept;   /* When. */
	__u64 live;    /* Flows at that time. */
	__u64 refused; /* Flows that found no room, ever. */
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct census);
} census SEC(".maps");

/* A packet's flow, as seen from its sender. */
struct track {
	struct flow *flow; /* NULL if there is none. */
	struct tuple to;
	bool is_reply;
};

/* Returns the client's entry, if the flow lives beyond the given time. */
static __always_inline struct flow *state_of(const struct tuple *key, struct flow *entry, __u64 beyond)
{
	if (entry->is_server) {
		struct tuple client = reverse(&entry->to), delivered = reverse(key);

		entry = bpf_map_lookup_elem(&flows, &client);
		if (!entry || entry->is_server || !same_ends(&entry->to, &delivered))
			return NULL;
	}
	return entry->expires > beyond ? entry : NULL;
}

static __always_inline struct track find_flow(const struct tuple *key)
{
	struct flow *entry = bpf_map_lookup_elem(&flows, key);

	if (!entry)
		return (struct track){};
	return (struct track){ state_of(key, entry, bpf_ktime_get_coarse_ns()), entry->to, entry->is_server };
}

static __always_inline bool is_closed(const struct flow *flow)
{
	return flow->reset | (flow->client_fin & flow->server_fin);
}

/* Whether p goes on with t's flow, rather than starting one with the same tuple. */
static __always_inline bool continues(const struct packet *p, const struct track *t)
{
	return t->flow && !(p->opens && (t->is_reply | t->flow->established | is_closed(t->flow)));
}

/* Whether the server's answers to "to" would be taken for another flow's, or,
 * when a backend calls itself from the port that it calls, for the client's packets. */
static __always_inline bool clashes(const struct tuple *key, const struct tuple *to)
{
	struct tuple server = reverse(to), ours = reverse(key);
	struct track other = find_flow(&server);

	return same_ends(&server, key) || (other.flow && !is_closed(other.flow) && !same_ends(&other.to, &ours));
}

/* Records a flow, in place of any with the same keys. It fails if the table is full. */
static __always_inline long open_flow(const struct tuple *key, const struct tuple *to)
{
	struct flow entry = { *to, .expires = bpf_ktime_get_coarse_ns() + TIMEOUT_OPENING };
	struct tuple server = reverse(to);

	/* In this order, because a sweep deletes a server's entry that is alone. */
	if (bpf_map_update_elem(&flows, key, &entry, BPF_ANY))
		return -1;
	entry.to = reverse(key);
	entry.is_server = true;
	if (!bpf_map_update_elem(&flows, &server, &entry, BPF_ANY))
		return 0;
	bpf_map_delete_elem(&flows, key);
	return -1;
}

/* Notes that p has passed. Sequence numbers are not checked, so a reset holds
 * only until the next packet. */
static __always_inline void advance_flow(const struct packet *p, const struct track *t)
{
	struct flow *flow = t->flow;
	__u64 timeout = TIMEOUT_OPENING;

	if (p->kind != PACKET_PLAIN)
		return;
	if (t->is_reply) {
		flow->answered = true;
		flow->server_fin |= p->tcp_flags & TCP_FIN;
	} else {
		flow->established |= flow->answered & !p->opens;
		flow->client_fin |= p->tcp_flags & TCP_FIN;
	}
	flow->reset = p->tcp_flags & TCP_RST;

	if (is_closed(flow))
		timeout = TIMEOUT_CLOSED;
	else if (flow->established && p->ip.protocol != IPPROTO_TCP)
		timeout = TIMEOUT_DATAGRAMS;
	else if (flow->established)
		timeout = (flow->client_fin | flow->server_fin) ? TIMEOUT_HALF_CLOSED : TIMEOUT_CONNECTED;
	flow->expires = bpf_ktime_get_coarse_ns() + timeout;
}

struct sweep {
	__u64 horizon, live;
};

static long sweep_entry(void *map, const struct tuple *key, struct flow *entry, struct sweep *s)
{
	if (state_of(key, entry, s->horizon))
		s->live += !entry->is_server;
	else
		bpf_map_delete_elem(map, key);
	return 0;
}

static __always_inline struct census *the_census(void)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(&census, &zero);
}

/* Deletes the flows that have no more than margin left. With a full table that
 * takes over 100 ms, so it is done once a second at most. */
static __always_inline bool sweep_flows(struct census *c, __u64 margin)
{
	__u64 now = bpf_ktime_get_coarse_ns();
	struct sweep s = { .horizon = now + margin };

	if (now - c->swept < SECOND)
		return false;
	c->swept = now;
	bpf_for_each_map_elem(&flows, sweep_entry, &s, 0);
	c->live = s.live;
	return true;
}

/* Is open_flow, but makes room if it must: there may be no process to sweep. */
static __always_inline long open_flow_or_sweep(const struct tuple *key, const struct tuple *to)
{
	if (!open_flow(key, to))
		return 0;

	struct census *c = the_census();

	if (!c)
		return -1;
	if (sweep_flows(c, EXPENDABLE) && !open_flow(key, to))
		return 0;
	__sync_fetch_and_add(&c->refused, 1);
	return -1;
}
