/*
 * Self-protection for the workers: limits, by class, the packets that a worker would refuse, hold or find slow.
 *
 * Transit that only passes through a worker is in no class: that of the af-xdp engine, that for an egress which takes
 * no redirect, and that which is to be fragmented or cut into segments.
 *
 * The checks are those of the dataplane's pipeline, in its order, so that a packet which is over its limit is counted
 * under the reason that a worker would have given. All that it loses is its ICMP error.
 */
#pragma once

#include "checksum.h"
#include "class_limit.h"
#include "flow.h"

/* A class, and the outcome of a packet that is over its limit. */
#define CLASS(class, outcome) ((class) | (outcome) << 8)

INLINE bool is_unspecified_or_loopback(const u64 address[2])
{
	return !address[0] && !(address[1] & ~(1ull << 56));
}

/* The reason to drop a packet of `available` bytes for its header, or 0. The checksum of options is not checked. */
INLINE u32 header_fault(const union ip_copy *ip, const bool ipv6, u32 length, u32 available)
{
	if (ipv6) {
		if (ip->bytes[0] >> 4 != 6 || length > available ||
		    (ip->ipv6.protocol == HOP_BY_HOP && length < sizeof(ip->ipv6) + 8))
			return DROP_MALFORMED;
		if ((u8)ip->ipv6.source[0] == 0xff || is_unspecified_or_loopback(ip->ipv6.source))
			return DROP_MARTIAN_SOURCE;
		return is_unspecified_or_loopback(ip->ipv6.destination) ? DROP_MARTIAN_DESTINATION : 0;
	}
	u32 header = ip->bytes[0] % 16 * 4;

	if (ip->bytes[0] >> 4 != 4 || header < sizeof(ip->ipv4) || header > available)
		return DROP_MALFORMED;
	if (header == sizeof(ip->ipv4) && !has_good_checksum(&ip->ipv4, (u64)ip->ipv4.source + ip->ipv4.destination))
		return DROP_BAD_CHECKSUM;
	if (length < header || length > available)
		return DROP_MALFORMED;
	if (is_ipv4_martian(ip->ipv4.source))
		return DROP_MARTIAN_SOURCE;
	return is_ipv4_martian(ip->ipv4.destination) ? DROP_MARTIAN_DESTINATION : 0;
}

/* The CLASS of a sound packet whose route forwards it by `action`. */
INLINE u32 class_by_next_hop(struct State *state, const union ip_copy *ip, const bool ipv6, u32 length, u32 interface,
			     u32 action)
{
	if (kind_of(action) == ACTION_MULTIPATH) {
		void *end = (void *)(ip + 1);

		action = choose_member(action, ipv6 ? ipv6_flow(state, &ip->ipv6, end) : ipv4_flow(state, &ip->ipv4, end));
	}
	bool too_big = within_mtu(action, length) == ACTION_UNREACHABLE;
	struct address to = destination_of(ip, ipv6);
	u32 hop = within_mtu(action, 0), egress = hop & ACTION_ARGUMENT, adjacency = hop;

	if (kind_of(hop) == ACTION_ON_LINK)
		adjacency = find_neighbor(egress, ipv6 ? 6 : 4, to.first, to.second);
	u64 link = READ(adjacency_at(state, adjacency)->link);
	const struct Interface *in = interface_at(state, interface);

	too_big |= length > READ(interface_at(state, adjacency ? interface_of(link) : egress)->mtu);
	if (too_big && (ipv6 || ip->ipv4.fragment & NET16(0x4000)) &&
	    !(READ(in->flags) & INTERFACE_MERGED_PACKETS && length > READ(in->mtu) &&
	      (ipv6 ? ip->ipv6.protocol : ip->ipv4.protocol) == TCP))
		return CLASS(CLASS_TOO_BIG, DROP_TOO_BIG);
	if (!(link & LINK_RESOLVED))
		return CLASS(CLASS_UNRESOLVED, DROP_PROTECTION_LIMIT);
	if (ipv6 ? ip->ipv6.protocol == HOP_BY_HOP : ip->bytes[0] != 0x45)
		return CLASS(CLASS_OPTIONS, DROP_PROTECTION_LIMIT);
	return NO_CLASS;
}

INLINE u32 class_in_family(struct State *state, const union ip_copy *ip, const bool ipv6, u32 available, u32 interface,
			   u32 root)
{
	u32 length = ipv6 ? sizeof(ip->ipv6) + NET16(ip->ipv6.payload) : NET16(ip->ipv4.length);
	u32 fault = header_fault(ip, ipv6, length, available);
	struct address to = destination_of(ip, ipv6);

	if (fault)
		return CLASS(CLASS_INVALID, fault);
	u32 action = route_of(root, ipv6 ? 6 : 4, to.first, to.second);

	switch (action) {
	case ACTION_LOCAL:
	case ACTION_KERNEL:
		return NO_CLASS;
	case ACTION_BLACKHOLE:
		return CLASS(NO_CLASS, DROP_BLACKHOLE);
	case ACTION_UNREACHABLE:
		return CLASS(CLASS_NO_ROUTE, DROP_UNREACHABLE);
	case ACTION_LINK_DOWN:
		return CLASS(CLASS_NO_ROUTE, DROP_LINK_DOWN);
	case ACTION_NO_ROUTE:
		return CLASS(CLASS_NO_ROUTE, DROP_NO_ROUTE);
	}
	if ((ipv6 ? ip->ipv6.hop_limit : ip->ipv4.ttl) <= 1)
		return CLASS(CLASS_TTL_EXPIRED, DROP_TTL_EXPIRED);
	if (ipv6 && is_multicast_or_link_local(ip->ipv6.source[0]))
		return CLASS(CLASS_INVALID, DROP_BEYOND_SCOPE);
	return class_by_next_hop(state, ip, ipv6, length, interface, action);
}

/* The CLASS of the packet that is in this CPU's suspect, which has `available` bytes in its frame. */
OUT_OF_LINE int class_of_punt(u32 ipv6, u32 available, u32 interface, u32 root)
{
	struct State *state = the_fib();
	const struct suspect *suspect = only_value(&suspects);

	if (!suspect)
		return NO_CLASS;
	return ipv6 ? class_in_family(state, &suspect->ip, 1, available, interface, root) :
		      class_in_family(state, &suspect->ip, 0, available, interface, root);
}

/* For a packet that is on its way to a worker: 0 if it may go on, or else the reason to drop it. */
OUT_OF_LINE int limit_punt(struct xdp_md *ctx, u32 ip_at, u32 interface, u32 root, u32 port)
{
	struct suspect *suspect = room_for_suspect();
	u16 type = 0;

	bpf_xdp_load_bytes(ctx, ip_at - sizeof(type), &type, sizeof(type));
	bool ipv6 = type == NET16(TYPE_IPV6);

	if (!suspect || (!ipv6 && type != NET16(TYPE_IPV4)))
		return 0;
	const union ip_copy *ip = &suspect->ip;

	if (ipv6)
		copy_ip(ctx, ip_at, 1, &suspect->ip);
	else
		copy_ip(ctx, ip_at, 0, &suspect->ip);
	u32 found = class_of_punt(ipv6, bpf_xdp_get_buff_len(ctx) - ip_at, interface, root), class = found & 255;

	if (class == NO_CLASS)
		return found >> 8;
	u64 sender = sender_key(source_of(ip, ipv6), ipv6 ? ip->ipv6.protocol : ip->ipv4.protocol);

	if (count_in_class(class, port, is_admitted(class, port, sender, address_key(0, destination_of(ip, ipv6)))))
		return 0;
	return found >> 8;
}

#undef CLASS
