/* The part of the DNS wire format (RFC 1035, RFC 6891) that yoq speaks. */
#pragma once

#include <linux/types.h>

#define DNS_PORT 53
#define DNS_MAX_LABEL 63

#define DNS_CLASS_IN 1
#define DNS_TYPE_A 1
#define DNS_TYPE_OPT 41
#define DNS_TYPE_ANY 255

#define DNS_RESPONSE 0x8000
#define DNS_OPCODE 0x7800
#define DNS_AUTHORITATIVE 0x0400
#define DNS_RECURSION_DESIRED 0x0100
#define DNS_RECURSION_AVAILABLE 0x0080
#define DNS_CHECKING_DISABLED 0x0010
#define DNS_NAME_ERROR 0x0003

/* A compression pointer to the name that follows the header. */
#define DNS_NAME_OF_QUESTION 0xc00c

#define EDNS_DNSSEC_OK 0x8000
#define EDNS_UDP_SIZE 1232

struct dns_header {
	__be16 id, flags;
	__be16 questions, answers, authorities, additionals;
};

/* What follows the name in a question. */
struct dns_question {
	__be16 type, class;
} __attribute__((packed));

struct dns_a {
	__be16 name, type, class;
	__be32 ttl;
	__be16 len;
	__be32 addr;
} __attribute__((packed));

struct dns_opt {
	__u8 name;
	__be16 type, udp_size;
	__u8 rcode, version;
	__be16 flags, len;
} __attribute__((packed));
