/* Bonds and macvlans. The dataplane's fib/stacked.rs is this file's twin. */
#pragma once

#include "flow.h"

/*
 * For a frame that is not for its port or one of that port's VLANs: one more than the number of the bond, the bond's
 * VLAN or the macvlan that it arrives on, or 0.
 */
OUT_OF_LINE int find_stacked(u32 port, u32 vlan, u64 mac)
{
	struct State *state = only_value(&fib);
	u64 lower = port, id = vlan;

	if (!state)
		return 0;
	if (READ(interface_at(state, port)->flags) & INTERFACE_BOND_MEMBER)
		lower = READ(extension_of(state, port)->lower);
	if (id) {
		OPAQUE(lower);
		OPAQUE(id);
		lower = READ(state->vlans[lower % MAX_PORTS][id % VLAN_IDS]);
		if (!lower)
			return 0;
	}
	const struct Interface *interface = interface_at(state, lower);

	if (!(READ(interface->flags) & INTERFACE_ROUTED))
		return 0;
	if (mac & 1 || mac == (READ(interface->identity) & MAC_MASK))
		return lower + 1;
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

/* The port that sends a packet's flow for a bond. */
OUT_OF_LINE int choose_bond_member(struct xdp_md *ctx, u32 ip_at, u32 ipv6, u32 bond)
{
	const struct State *state = only_value(&fib);
	union ip_copy ip = {};
	u64 number = bond, flow;

	if (!state)
		return 0;
	if (ipv6) {
		copy_ip(ctx, ip_at, 1, &ip);
		flow = ipv6_flow(state, &ip.ipv6, &ip + 1);
	} else {
		copy_ip(ctx, ip_at, 0, &ip);
		flow = ipv4_flow(state, &ip.ipv4, &ip + 1);
	}
	OPAQUE(number);
	/* Mixed again, or the flows that ECMP gave to this bond would all have similar hashes. */
	return READ(extension(state)->bond_slots[number % MAX_PORTS][mix(1, flow) % BOND_SLOTS]);
}
