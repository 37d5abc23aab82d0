/* Reading the fields of a packet that rules test. The dataplane's classifier/key.rs is this file's twin. */
#pragma once

#include "headers.h"
#include "maps.h"

enum { ICMP = 1, TCP_HEADER_BYTES = 20, TCP_FLAGS_END = 14, SHORT_HEADER_BYTES = 8, PORTS_BYTES = 4 };

INLINE void read_ipv4_fields(struct Key *key, const struct ipv4 *ip)
{
	u32 fragment = NET16(ip->fragment);

	key->addresses[0][0] = __builtin_bswap64(ip->source);
	key->addresses[1][0] = __builtin_bswap64(ip->destination);
	key->addresses[0][1] = key->addresses[1][1] = 0;
	key->length = NET16(ip->length);
	/* Adding the highest offset carries into the next bit unless the offset is 0. */
	key->marks = ip->tos >> 2 << MARKS_DSCP_SHIFT | (fragment >> 12 & 6) | ((fragment & 0x1fff) + 0x1fff) >> 13;
	key->flags = key->flow_label = 0;
}

INLINE void read_ipv6_fields(struct Key *key, const struct ipv6 *ip)
{
	u32 first = __builtin_bswap32(ip->version_label), length = sizeof(*ip) + NET16(ip->payload);

	for (int half = 0; half < 2; half++) {
		key->addresses[0][half] = __builtin_bswap64(ip->source[half]);
		key->addresses[1][half] = __builtin_bswap64(ip->destination[half]);
	}
	key->length = length < 0xffff ? length : 0xffff;
	key->marks = (first >> 22 & 63) << MARKS_DSCP_SHIFT;
	key->flags = KEY_IPV6;
	key->flow_label = first & 0xfffff;
}

/*
 * Fills the key of a whole TCP or UDP packet that has no options or extension headers, and gives 0 for any other.
 * The IP header at `ip` must be known to be before `end`.
 */
INLINE bool read_plain_key(struct Key *key, const bool ipv6, const void *ip, const void *end)
{
	const u32 header = ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4);
	const u8 protocol = ipv6 ? ((struct ipv6 *)ip)->protocol : ((struct ipv4 *)ip)->protocol;
	const u16 *segment = ip + header;

	if (ipv6)
		read_ipv6_fields(key, ip);
	else
		read_ipv4_fields(key, ip);
	if (unlikely(!ipv6 && (((struct ipv4 *)ip)->version_length != 0x45 || key->marks & MARK_LATER_FRAGMENT)))
		return 0;
	if (protocol == TCP) {
		if (unlikely((void *)segment + TCP_HEADER_BYTES > end || key->length < header + TCP_HEADER_BYTES))
			return 0;
		key->kind = KIND_TCP_FLAGS | (NET16(segment[6]) & 0xfff);
	} else {
		if (unlikely(protocol != UDP || (void *)segment + SHORT_HEADER_BYTES > end ||
			     key->length < header + SHORT_HEADER_BYTES))
			return 0;
		key->kind = KIND_TRANSPORT | UDP;
	}
	key->source_port = NET16(segment[0]);
	key->destination_port = NET16(segment[1]);
	return 1;
}

/* Fills in what the key lacks of a packet whose transport header is from `at` to `end` in the frame. */
OUT_OF_LINE int read_transport(struct xdp_md *ctx, struct Key *key, u32 protocol, u32 at, u32 end)
{
	u16 words[2];

	if (!key)
		return 0;
	bool icmp = protocol == (key->flags & KEY_IPV6 ? ICMPV6 : ICMP);

	key->kind |= protocol;
	if ((key->marks & MARK_LATER_FRAGMENT) || !(icmp || has_ports(protocol)))
		return 0;
	if (at + (protocol == TCP ? TCP_HEADER_BYTES : SHORT_HEADER_BYTES) > end)
		key->flags |= KEY_HIDDEN;
	if (at + PORTS_BYTES > end || bpf_xdp_load_bytes(ctx, at, words, sizeof(words)))
		return 0;
	key->kind |= KIND_TRANSPORT;
	key->source_port = NET16(words[0]);
	key->destination_port = icmp ? 0 : NET16(words[1]);
	if (protocol == TCP && at + TCP_FLAGS_END <= end && !bpf_xdp_load_bytes(ctx, at + 12, words, 2))
		key->kind = (key->kind & KIND_AUTHENTICATED) | KIND_TCP_FLAGS | (NET16(words[0]) & 0xfff);
	return 0;
}

/*
 * Notes an extension header in the key. Gives its length and, in the low byte, the protocol that follows it, or 0 if
 * the packet ends first.
 */
OUT_OF_LINE int read_extension_header(struct xdp_md *ctx, struct Key *key, u32 protocol, u32 at, u32 end)
{
	u8 header[8];

	if (!key || at + sizeof(header) > end || bpf_xdp_load_bytes(ctx, at, header, sizeof(header)))
		return 0;
	u32 length = 8 + 8 * header[1], offset = (header[2] << 8 | header[3]) >> 3;

	if (protocol == AUTHENTICATION) {
		length = 8 + 4 * header[1];
		key->kind |= KIND_AUTHENTICATED;
	} else if (protocol == FRAGMENT) {
		length = 8;
		/* A second fragment header would let a first fragment pass for a later one. */
		if ((key->marks & MARK_MORE_FRAGMENTS) || (offset == 1 && header[0] == TCP))
			key->flags |= KEY_HIDDEN;
		key->marks |= (header[3] & 1 ? MARK_MORE_FRAGMENTS : 0) | (offset ? MARK_LATER_FRAGMENT : 0);
	}
	return length << 8 | header[0];
}

/* Fills the key of any packet, from whichever buffers its bytes are in. Gives 0 if its IP header is cut short. */
OUT_OF_LINE int read_key(struct xdp_md *ctx, u32 ip_at, u32 ipv6, struct Key *key)
{
	union ip_copy ip;
	u32 end = bpf_xdp_get_buff_len(ctx), at, protocol, length;

	if (!key)
		return 0;
	key->source_port = key->destination_port = key->kind = 0;
	if (ipv6) {
		if (bpf_xdp_load_bytes(ctx, ip_at, &ip, sizeof(ip.ipv6)))
			return 0;
		read_ipv6_fields(key, &ip.ipv6);
		at = ip_at + sizeof(ip.ipv6);
		protocol = ip.ipv6.protocol;
		length = ip.ipv6.payload ? sizeof(ip.ipv6) + NET16(ip.ipv6.payload) : 0;
	} else {
		if (bpf_xdp_load_bytes(ctx, ip_at, &ip, sizeof(ip.ipv4)) || (ip.ipv4.version_length & 15) < 5)
			return 0;
		read_ipv4_fields(key, &ip.ipv4);
		at = ip_at + 4 * (ip.ipv4.version_length & 15);
		protocol = ip.ipv4.protocol;
		length = key->length;
		/* RFC 1858 section 3.2. */
		if (protocol == TCP && (NET16(ip.ipv4.fragment) & 0x1fff) == 1)
			key->flags |= KEY_HIDDEN;
	}
	/* Linux gives a merged packet of over 64 KiB a length of 0. */
	if (length && ip_at + length < end)
		end = ip_at + length;
	for (int count = 0; ipv6 && is_extension_header(protocol) && !(key->marks & MARK_LATER_FRAGMENT); count++) {
		u32 found = count < MAX_EXTENSION_HEADERS ? read_extension_header(ctx, key, protocol, at, end) : 0;

		if (!found) {
			key->flags |= KEY_HIDDEN;
			break;
		}
		protocol = found & 255;
		at += found >> 8;
	}
	read_transport(ctx, key, protocol, at, end);
	return 1;
}
