/* Packet headers. */
#pragma once

#include "kernel.h"

enum { ETHERNET_BYTES = 14, TAG_BYTES = 4, ETHERNET_MTU = 1500 };
enum { TYPE_IPV4 = 0x0800, TYPE_ARP = 0x0806, TYPE_VLAN = 0x8100, TYPE_IPV6 = 0x86dd };
enum { HOP_BY_HOP = 0, TCP = 6, UDP = 17, ROUTING = 43, FRAGMENT = 44, AUTHENTICATION = 51 };
enum { ICMPV6 = 58, DESTINATION_OPTIONS = 60, SCTP = 132 };
enum { ROUTER_SOLICITATION = 133, NEIGHBOR_SOLICITATION = 135, NEIGHBOR_ADVERTISEMENT = 136, REDIRECT = 137 };

struct ipv4 {
	u8 version_length;
	u8 tos;
	u16 length;
	u16 id;
	u16 fragment;
	u8 ttl;
	u8 protocol;
	u16 checksum;
	u32 source;
	u32 destination;
};

struct ipv6 {
	u32 version_label;
	u16 payload;
	u8 protocol;
	u8 hop_limit;
	u64 source[2];
	u64 destination[2];
};

/* An address as it lies in memory, so its first byte is the lowest of `first`. IPv4 is padded with zeros. */
struct address {
	u64 first, second;
};

INLINE struct address source_of(const void *ip, const bool ipv6)
{
	const struct ipv4 *ip4 = ip;
	const struct ipv6 *ip6 = ip;

	return (struct address){ ipv6 ? ip6->source[0] : ip4->source, ipv6 ? ip6->source[1] : 0 };
}

INLINE struct address destination_of(const void *ip, const bool ipv6)
{
	const struct ipv4 *ip4 = ip;
	const struct ipv6 *ip6 = ip;

	return (struct address){ ipv6 ? ip6->destination[0] : ip4->destination, ipv6 ? ip6->destination[1] : 0 };
}

INLINE bool has_ports(u8 protocol)
{
	return protocol == TCP || protocol == UDP || protocol == SCTP;
}

INLINE bool is_extension_header(u8 protocol)
{
	return protocol == HOP_BY_HOP || protocol == ROUTING || protocol == FRAGMENT || protocol == AUTHENTICATION ||
	       protocol == DESTINATION_OPTIONS;
}

INLINE bool is_fragment(const struct ipv4 *ip)
{
	return ip->fragment & NET16(0x3fff);
}

INLINE bool is_ipv4_martian(u32 address)
{
	return address == 0 || address == ~0u || (u8)address == 127 || (address & 0xf0) == 224;
}

INLINE bool is_multicast_or_link_local(u64 first)
{
	return (u8)first == 0xff || (first & 0xc0ff) == 0x80fe;
}

/* By the first half of the address, which is 0 for the unspecified and the loopback address. */
INLINE bool is_ipv6_martian(u64 first)
{
	return !first || is_multicast_or_link_local(first);
}

/* Each MAC is in the low six bytes of its word. */
INLINE void set_macs(void *frame, u64 destination, u64 source)
{
	*(u64 *)frame = destination;
	*(u32 *)(frame + 6) = source;
	*(u16 *)(frame + 10) = source >> 32;
}

/* RFC 1624, for a TTL that falls by one. */
INLINE void decrement_ttl(struct ipv4 *ip)
{
	u32 *word = (u32 *)&ip->ttl, before = *word;

	/* The checksum is in the high half, and takes its own carry. */
	if (unlikely(before >= 0xfffe0000)) {
		before += 0x10000;
		OPAQUE(before);
	}
	*word = before + 0x10000 - 1;
}

/* A copy of an IP header, and of the four bytes after it. */
union ip_copy {
	struct ipv4 ipv4;
	struct ipv6 ipv6;
	u8 bytes[sizeof(struct ipv6) + 4];
};

/* Fills `copy` from whichever buffers the bytes are in. Gives whether the frame has the four after the header. */
INLINE bool copy_ip(struct xdp_md *ctx, u32 ip_at, const bool ipv6, union ip_copy *copy)
{
	const u32 header = ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4);

	if (!bpf_xdp_load_bytes(ctx, ip_at, copy, header + 4))
		return 1;
	bpf_xdp_load_bytes(ctx, ip_at, copy, header);
	return 0;
}
