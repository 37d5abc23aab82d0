/* What the general path knows of a packet, and what can become of it. */
#pragma once

#include "maps.h"

/* An outcome is the counter that the packet ends in, or one of these. */
enum {
	FORWARD = COUNTER_FORWARDED,
	TO_HOST = COUNTER_TO_HOST,
	/* A worker decides. With no worker, the packet is dropped. */
	PUNT = COUNTER_SLOTS,
	/* A worker decides. With no worker the host gets it, in case it is for an address that the FIB lacks as yet. */
	PUNT_OR_PASS,
	/* A worker answers it with an ICMP error. With no worker, it is dropped in silence. */
	PUNT_REJECTED,
	/* The first buffer ends within the headers, so a copy of them must be looked at instead. */
	SPLIT_HEADERS,
};

/* The most that is read of an IP packet: an IPv6 header and a TCP header. */
enum { IP_HEADERS_BYTES = 60 };
/* The length of a packet that has no IP header, which no buffer has. */
enum { NOT_IP = 1 << 20 };

struct packet {
	/* Whether its headers are being read from a copy. */
	bool copied;
	/* Whether self-protection has judged it already. */
	bool classified;
	/* Whether a worker wants all transit traffic. */
	u32 divert;
	/* Whether a `kernel` rule of `filter-in` has matched it. */
	u32 for_kernel;
	/* The offset of the FIB generation's root. */
	u32 root;
	u32 interface;
	/* The length of the Ethernet header, with any tag. */
	u32 ip_at;
	/* The IP packet's length as its header gives it, or NOT_IP. */
	u32 ip_length;
	/* The mark and the redirect that FlowSpec gives it, as flowspec.h packs them, or 0. */
	u32 edits;
	/* The rest is known once the outcome is FORWARD. */
	u32 ipv6;
	/* Where in the TCP or UDP header an unfinished checksum is, or 0. */
	u32 unfinished;
	u32 adjacency;
	u64 link;
};
