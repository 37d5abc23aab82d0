/* Bonds and macvlans. The dataplane's fib/stacked.rs is this file's twin. */
#pragma once

#include "flow.h"

/* One more than the number of the macvlan on `lower` that has this MAC, or 0. */
OUT_OF_LINE int find_macvlan(u32 lower, u64 mac)
{
	struct State *state = the_fib();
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

/* Replaces the number of a port with that of its bond if it has one, and then of `vlan` on that, unless it is 0. */
INLINE bool find_lower(const struct State *state, u64 *number, u32 port_flags, u64 vlan)
{
	if (unlikely(port_flags & INTERFACE_BOND_MEMBER))
		*number = READ(extension_of(state, *number)->lower) % MAX_PORTS;
	if (!vlan)
		return 1;
	*number = READ(state->vlans[*number][vlan]);
	return *number;
}

/*
 * For a frame that is not for its port or one of that port's VLANs: one more than the number of the bond, the bond's
 * VLAN or the macvlan that it arrives on, or 0.
 */
OUT_OF_LINE int find_stacked(u32 port, u32 vlan, u64 mac)
{
	struct State *state = the_fib();
	u64 lower = COPY((u64)port) % MAX_PORTS;

	if (!find_lower(state, &lower, READ(state->interfaces[lower].flags), COPY((u64)vlan) % VLAN_IDS))
		return 0;
	const struct Interface *interface = interface_at(state, lower);

	if (!(READ(interface->flags) & INTERFACE_ROUTED))
		return 0;
	return mac & 1 || mac == (READ(interface->identity) & MAC_MASK) ? lower + 1 : find_macvlan(lower, mac);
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
	const struct State *state = the_fib();
	union ip_copy ip = {};
	u32 flow;

	if (ipv6) {
		copy_ip(ctx, ip_at, 1, &ip);
		flow = ipv6_flow(state, &ip.ipv6, &ip + 1);
	} else {
		copy_ip(ctx, ip_at, 0, &ip);
		flow = ipv4_flow(state, &ip.ipv4, &ip + 1);
	}
	return bond_member(state, bond, flow);
}
