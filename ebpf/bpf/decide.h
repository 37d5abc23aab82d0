/*
 * Decides what becomes of a packet, without changing it.
 *
 * The program forwards only packets that need no more than a new link header, and drops only what it can drop in silence under attack.
 * Everything else is punted to a worker, whose pipeline names the fault and sends any ICMP error.
 */
#pragma once

#include "checksum.h"
#include "dhcp.h"
#include "events.h"
#include "flow.h"
#include "limit_host.h"
#include "stacked.h"
#include "steps.h"

/* From an action with one next hop to the neighbour's MAC. */
INLINE u32 resolve(struct State *state, struct packet *packet, u32 action, bool ipv6, struct address to)
{
	if (unlikely(kind_of(action) != ACTION_ADJACENCY)) {
		if (action == ACTION_BLACKHOLE)
			return DROP_BLACKHOLE;
		if (kind_of(action) != ACTION_ON_LINK)
			return action == ACTION_NO_ROUTE ? PUNT_OR_PASS : PUNT;
		action = find_neighbor(action & ACTION_ARGUMENT, ipv6 ? 6 : 4, to.first, to.second);
		if (!action)
			return PUNT_OR_PASS;
	}
	packet->ipv6 = ipv6;
	packet->adjacency = action;
	packet->link = READ(adjacency_at(state, action)->link);
	return likely(packet->link & LINK_RESOLVED) ? FORWARD : PUNT;
}

/* The one next hop of a packet that FlowSpec redirects, or whose route has several. */
INLINE u32 choose_next_hop(const struct packet *packet, u32 action, u32 flow)
{
	if (unlikely(redirecting_rule(packet->edits)))
		return toward_next_hop(packet->root, redirecting_rule(packet->edits), flow, packet->ip_length);
	return within_mtu(choose_member(action, flow), packet->ip_length);
}

/* Whether the frame holds the whole IP packet. Asking the kernel is slow, so the first buffer answers if it can. */
INLINE bool is_whole(struct xdp_md *ctx, const struct packet *packet, void *ip, void *end)
{
	return likely(packet->ip_length <= end - ip) || packet->ip_at + packet->ip_length <= bpf_xdp_get_buff_len(ctx);
}

/* The outcome for a packet that has a header past the end of the bytes at hand. */
INLINE u32 cut_short(const struct packet *packet)
{
	return packet->copied ? DROP_MALFORMED : SPLIT_HEADERS;
}

/* Whether the packet goes on past the first buffer so soon that a header after the IP header may be cut. */
INLINE bool may_be_split(const struct packet *packet, void *ip, void *end)
{
	return !packet->copied && unlikely(packet->ip_length > end - ip) && end - ip < IP_HEADERS_BYTES;
}

INLINE u32 decide_ipv4(struct xdp_md *ctx, struct State *state, struct packet *packet, u32 flags, struct ipv4 *ip,
		       void *end)
{
	void *segment = ip + 1;

	if (unlikely(segment > end))
		return cut_short(packet);
	struct address source = { ip->source }, to = { ip->destination };

	if (unlikely((to.first & 0xf0) == 224 || ip->destination == ~0u))
		return TO_HOST;
	packet->ip_length = NET16(ip->length);
	u32 outcome = run_arrival_steps(ctx, packet, flags, 0, may_be_split(packet, ip, end));

	if (unlikely(outcome))
		return outcome;
	if (flags & INTERFACE_UNADDRESSED && is_dhcp_reply(ip, end) && is_for_our_client(ctx, packet->ip_at))
		return TO_HOST;
	/* A worker looks up a whole batch in the time of a few misses here. */
	if (packet->divert && !may_be_the_kernels(state, packet->root, 0, to))
		return PUNT;
	u32 action = route(state, packet->root, 0, to);

	if (action == ACTION_LOCAL || (action == ACTION_KERNEL && !redirecting_rule(packet->edits)))
		return TO_HOST;
	if (packet->divert)
		return PUNT;
	if (may_be_split(packet, ip, end))
		return SPLIT_HEADERS;

	u64 addresses = source.first + to.first;

	if (unlikely(ip->version_length != 0x45 || !has_good_checksum(ip, addresses) ||
		     packet->ip_length < sizeof(*ip) || !is_whole(ctx, packet, ip, end) || ip->ttl <= 1 ||
		     is_ipv4_martian(source.first) || is_ipv4_martian(to.first)))
		return PUNT;
	outcome = run_steps(state, packet, flags, 0, ip, end);
	if (unlikely(outcome))
		return outcome;
	u32 length = packet->ip_length - sizeof(*ip);

	if (kind_of(action) == ACTION_MULTIPATH || redirecting_rule(packet->edits))
		action = choose_next_hop(packet, action, ipv4_flow(state, ip, end));
	if ((flags & INTERFACE_VETH) && !is_fragment(ip))
		packet->unfinished = unfinished_checksum(segment, end, length, ip->protocol, addresses);
	return resolve(state, packet, action, 0, to);
}

INLINE u32 decide_ipv6(struct xdp_md *ctx, struct State *state, struct packet *packet, u32 flags, struct ipv6 *ip,
		       void *end)
{
	void *segment = ip + 1;

	if (unlikely(segment > end))
		return cut_short(packet);
	struct address to = { ip->destination[0], ip->destination[1] };

	if (unlikely(is_multicast_or_link_local(to.first)))
		return TO_HOST;
	u32 length = NET16(ip->payload);

	packet->ip_length = sizeof(*ip) + length;
	u32 outcome = run_arrival_steps(ctx, packet, flags, 1, may_be_split(packet, ip, end));

	if (unlikely(outcome))
		return outcome;
	if (packet->divert && !may_be_the_kernels(state, packet->root, 1, to))
		return PUNT;
	u32 action = route(state, packet->root, 1, to);

	if (action == ACTION_LOCAL || (action == ACTION_KERNEL && !redirecting_rule(packet->edits)))
		return TO_HOST;
	if (packet->divert)
		return PUNT;
	if (may_be_split(packet, ip, end))
		return SPLIT_HEADERS;

	struct address source = { ip->source[0], ip->source[1] };

	if (unlikely((ip->version_label & 0xf0) != 0x60 || !is_whole(ctx, packet, ip, end) || ip->hop_limit <= 1 ||
		     is_ipv6_martian(source.first) || is_ipv6_martian(to.first) || ip->protocol == HOP_BY_HOP ||
		     (ip->protocol == DESTINATION_OPTIONS && (flags & INTERFACE_VETH))))
		return PUNT;
	outcome = run_steps(state, packet, flags, 1, ip, end);
	if (unlikely(outcome))
		return outcome;
	if (kind_of(action) == ACTION_MULTIPATH || redirecting_rule(packet->edits))
		action = choose_next_hop(packet, action, ipv6_flow(state, ip, end));
	if (flags & INTERFACE_VETH)
		packet->unfinished = unfinished_checksum(segment, end, length, ip->protocol, sum_of_addresses(ip));
	return resolve(state, packet, action, 1, to);
}

/* The ICMPv6 type of a packet of neighbour discovery, or 0 for any other. */
INLINE u32 discovery_type(struct ipv6 *ip, void *end)
{
	u8 *type = (void *)(ip + 1);

	if ((void *)(type + 1) > end || likely(ip->protocol != ICMPV6) || ip->hop_limit != 255)
		return 0;
	return *type >= ROUTER_SOLICITATION && *type <= REDIRECT ? *type : 0;
}

/* Shows ARP, or neighbour discovery of this `type`, to the dataplane. Gives 0 if it is over its limit instead. */
INLINE bool admit_discovery(struct xdp_md *ctx, struct packet *packet, u64 port, u32 type, bool unicast)
{
	u32 sender = limit_discovery(ctx, packet->ip_at, packet->interface, type, port);

	packet->classified = 1;
	if (sender != OVER_LIMIT && (!type || type == NEIGHBOR_SOLICITATION || type == NEIGHBOR_ADVERTISEMENT))
		observe(ctx, packet->interface, unicast && sender == FROM_KNOWN_HOST);
	return sender != OVER_LIMIT;
}

/* The outcome for the packet whose first bytes are from `frame` to `end`. */
INLINE u32 decide(struct xdp_md *ctx, struct State *state, struct packet *packet, u64 port, void *frame, void *end)
{
	void *ip = frame + ETHERNET_BYTES;

	if (unlikely(ip > end))
		return cut_short(packet);
	u64 mac = *(u64 *)frame & MAC_MASK;
	u16 type = *(u16 *)(ip - 2);
	u64 id = 0;
	bool known = 1;

	if (type == NET16(TYPE_VLAN)) {
		if (ip + TAG_BYTES > end)
			return cut_short(packet);
		id = NET16(*(u16 *)ip);
		/* The verifier of Linux 6.12 forgets a bound that is applied before the swap. */
		OPAQUE(id);
		id %= VLAN_IDS;
		type = *(u16 *)(ip + 2);
		ip += TAG_BYTES;
		packet->ip_at += TAG_BYTES;
		/* Id 0 carries only a priority. */
		if (id) {
			u32 sub_interface = READ(state->vlans[port][id]);

			if (likely(sub_interface))
				packet->interface = sub_interface;
			else
				known = 0;
		}
	}

	const struct Interface *interface = interface_at(state, packet->interface);
	u32 flags = READ(interface->flags);
	bool ours = mac == (READ(interface->identity) & MAC_MASK);

	if (unlikely(!known || !(flags & INTERFACE_ROUTED) || !(ours || mac & 1))) {
		u32 stacked = find_stacked(port, id, mac);

		if (!stacked)
			return TO_HOST;
		packet->interface = stacked - 1;
		flags = READ(interface_at(state, packet->interface)->flags);
		ours = !(mac & 1);
	}
	if (likely(type == NET16(TYPE_IPV4)))
		return ours ? decide_ipv4(ctx, state, packet, flags, ip, end) : TO_HOST;
	if (type == NET16(TYPE_IPV6)) {
		if (!packet->copied && unlikely(ip + sizeof(struct ipv6) + 1 > end))
			return SPLIT_HEADERS;
		u32 discovery = discovery_type(ip, end);

		if (discovery && !admit_discovery(ctx, packet, port, discovery, ours))
			return DROP_PROTECTION_LIMIT;
		return ours ? decide_ipv6(ctx, state, packet, flags, ip, end) : TO_HOST;
	}
	if (type == NET16(TYPE_ARP) && !admit_discovery(ctx, packet, port, 0, ours))
		return DROP_PROTECTION_LIMIT;
	return TO_HOST;
}
