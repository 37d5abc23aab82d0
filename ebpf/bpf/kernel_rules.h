/*
 * A step that passes to the kernel the transit that an IPsec policy or an `ip rule` selects. The dataplane's
 * pipeline/steps/kernel_rules.rs is this file's twin.
 *
 * A field that is not in plain sight, as a fragment's ports are not, matches every selector.
 */
#pragma once

#include "fib.h"
#include "packet.h"

INLINE bool is_selected(struct xdp_md *ctx, struct State *state, u32 ip_at, u32 interface, u32 root, const bool ipv6)
{
	const int header = ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4), address_bytes = ipv6 ? 16 : 4;
	const u64 (*admitted)[256] = extension(state)->selectors[ipv6];
	union ip_copy ip = {};
	bool ports_in_sight = copy_ip(ctx, ip_at, ipv6, &ip);
	u64 version = READ(extension(state)->selectors_version), matching = ~0ull;
	u32 ifindex = READ(interface_at(state, interface)->ifindex);
	u8 protocol = ipv6 ? ip.ipv6.protocol : ip.ipv4.protocol;

#define ADMIT(place, byte) (matching &= READ(admitted[place][(u8)(byte)]))
	ADMIT(KEY_IFINDEX, ifindex);
	ADMIT(KEY_IFINDEX + 1, ifindex >> 8);
#pragma unroll
	for (int at = 0; at < address_bytes; at++) {
		ADMIT(KEY_SOURCE + at, ip.bytes[header - 2 * address_bytes + at]);
		ADMIT(KEY_DESTINATION + at, ip.bytes[header - address_bytes + at]);
	}
	if (!ipv6 || !is_extension_header(protocol))
		ADMIT(KEY_PROTOCOL, protocol);
	if (matching && ports_in_sight && has_ports(protocol) &&
	    (ipv6 ? NET16(ip.ipv6.payload) >= 4 :
		    ip.ipv4.version_length == 0x45 && !is_fragment(&ip.ipv4) && NET16(ip.ipv4.length) >= header + 4)) {
#pragma unroll
		for (int at = 0; at < 4; at++)
			ADMIT(KEY_PORTS + at, ip.bytes[header + at]);
	}
#undef ADMIT
	if (matching & ~SELECTORS_WITHOUT_ROUTE || version != READ(extension(state)->selectors_version))
		return 1;
	return matching && ACTION_NO_ROUTE == (ipv6 ? route_of(root, 6, ip.ipv6.destination[0], ip.ipv6.destination[1]) :
						      route_of(root, 4, ip.ipv4.destination, 0));
}

OUT_OF_LINE int is_selected_for_kernel(struct xdp_md *ctx, u32 ip_at, u32 interface, u32 root, u32 ipv6)
{
	struct State *state = the_fib();

	return ipv6 ? is_selected(ctx, state, ip_at, interface, root, 1) : is_selected(ctx, state, ip_at, interface, root, 0);
}

INLINE u32 apply_kernel_rules(struct xdp_md *ctx, const struct packet *packet, u32 flags, const bool ipv6)
{
	if (likely(!(flags & INTERFACE_KERNEL_RULES)))
		return 0;
	return is_selected_for_kernel(ctx, packet->ip_at, packet->interface, packet->root, ipv6) ? TO_HOST : 0;
}
