/* Bonds and macvlans. The dataplane's fib/stacked.rs is this file's twin. */
#pragma once

#include "flow.h"

/* One more than the number of the macvlan on `lower` that has this MAC, or 0. */
OUT_OF_LINE int find_macvlan(u32 lower, u64 mac)
{
	struct State *state = only_value(&fib);

	if (!state)
		return 0;
	const u16 *bucket = extension(state)->macvlans[mix(lower, mac) % MACVLAN_BUCKETS];

#pragma unroll
	for (int way = 0; way < BUCKET_WAYS; way++) {
		u32 number = READ(bucket[way]);

		if (number && (READ(interface_at(state, number)->identity) & MAC_MASK) == mac &&
		    READ(extension_of(state, number)->lower) == lower)
			return number + 1;
	}
	return 0;
}

/*
 * One more than the number of the routed interface on which a frame for `mac` arrives: its port or that port's bond, a
 * VLAN of either, or a macvlan on any of those. 0 if there is none. `vlan` is 0 for a frame with no tag.
 */
INLINE u32 find_interface(struct State *state, u64 port, u32 port_flags, u64 vlan, u64 mac)
{
	u64 lower = port;

	if (port_flags & INTERFACE_BOND_MEMBER)
		lower = READ(extension_of(state, port)->lower);
	if (vlan) {
		OPAQUE(lower);
		OPAQUE(vlan);
		lower = READ(state->vlans[lower % MAX_PORTS][vlan % VLAN_IDS]);
		if (unlikely(!lower))
			return 0;
	}
	const struct Interface *interface = interface_at(state, lower);

	if (unlikely(!(READ(interface->flags) & INTERFACE_ROUTED)))
		return 0;
	return likely(mac & 1 || mac == (READ(interface->identity) & MAC_MASK)) ? lower + 1 : find_macvlan(lower, mac);
}

/* find_interface, for the general path's frames that are not for their port or one of that port's VLANs. */
OUT_OF_LINE int find_stacked(u32 port, u32 vlan, u64 mac)
{
	struct State *state = only_value(&fib);

	return state ? find_interface(state, port, READ(interface_at(state, port)->flags), vlan, mac) : 0;
}

/* The port that sends a flow for a bond. */
INLINE u32 bond_member(const struct State *state, u64 bond, u32 flow)
{
	OPAQUE(bond);
	/* Mixed again, or the flows that ECMP gave to this bond would all have similar hashes. */
	return READ(extension(state)->bond_slots[bond % MAX_PORTS][mix(1, flow) % BOND_SLOTS]);
}

/* bond_member, for a packet whose headers may be in any of its buffers. */
OUT_OF_LINE int choose_bond_member(struct xdp_md *ctx, u32 ip_at, u32 ipv6, u32 bond)
{
	const struct State *state = only_value(&fib);
	union ip_copy ip = {};
	u32 flow;

	if (!state)
		return 0;
	if (ipv6) {
		copy_ip(ctx, ip_at, 1, &ip);
		flow = ipv6_flow(state, &ip.ipv6, &ip + 1);
	} else {
		copy_ip(ctx, ip_at, 0, &ip);
		flow = ipv4_flow(state, &ip.ipv4, &ip + 1);
	}
	return bond_member(state, bond, flow);
}
