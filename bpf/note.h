/* What one filter tells the next of a packet. The order on a veth is:
 *
 *   from the container   lb_select, policy, [gpu_prio], metrics, lb_deliver, dns_intercept
 *   to the container     policy_inbound, metrics
 *
 * They are filters in a row, not tail calls, because the kernel empties a
 * program array when the last process closes it. */
#pragma once

#include "frame.h"

/* As a backend: the service has none to offer. */
#define NO_BACKEND 0xffffffff

enum note_flags {
	NOTE_OPENS = 1,	    /* The first packet of its flow. */
	NOTE_RESET = 2,	    /* A TCP reset. */
	NOTE_TRANSLATE = 4, /* Its flow's entry has other addresses or ports for it. */
};

/* The five words of skb->cb. policy and policy_inbound fill in all but the first. */
enum note {
	NOTE_BACKEND, /* From lb_select: where a packet for a service is to go, or 0. */
	NOTE_CLIENT,
	NOTE_SERVER, /* 0 if the packet is counted for no pair here. */
	NOTE_PORT,
	NOTE_FLAGS,
};
