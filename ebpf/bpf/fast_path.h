/*
 * The fast path, for the packets that make up nearly all traffic: untagged, whole in one buffer, with nothing to repair.
 *
 * The program's cost is its count of instructions, and this path takes about half as many as the general one. It
 * either forwards a packet just as the general path would, or declines it and leaves it untouched.
 *
 * It fails closed: it declines the packets of an interface that has any flag which is not named below.
 */
#pragma once

#include "checksum.h"
#include "dhcp.h"
#include "flow.h"

enum { DECLINED = XDP_ABORTED };
/* The flags that an ingress may have besides INTERFACE_ROUTED. */
enum {
	FAST_INGRESS_FLAGS = INTERFACE_VETH | INTERFACE_TAKES_REDIRECTS | INTERFACE_TAKES_JUMBO_REDIRECTS |
			     INTERFACE_FEW_QUEUES |
			     /* A merged packet has an unfinished checksum, for which it is declined. */
			     INTERFACE_MERGED_PACKETS
};
/* The flags of an egress that do not bear on a frame of one buffer that leaves by it. */
enum {
	FAST_EGRESS_FLAGS = INTERFACE_ROUTED | INTERFACE_VETH | INTERFACE_TAKES_JUMBO_REDIRECTS | INTERFACE_GENERIC |
			    INTERFACE_LOOSE | INTERFACE_STRICT | INTERFACE_MERGED_PACKETS | INTERFACE_KERNEL_RULES |
			    INTERFACE_MACVLAN | INTERFACE_UNADDRESSED
};
/* Shorter frames are padded on Ethernet, and the fast path declines padding anyway. */
enum { SHORTEST = ETHERNET_BYTES + sizeof(struct ipv6) };

/* The adjacency that a multipath or on-link action comes to for an untagged packet, or 0. */
OUT_OF_LINE int find_adjacency(struct xdp_md *ctx, u32 action)
{
	const struct State *state = only_value(&fib);
	void *frame = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	const struct ipv4 *ipv4 = frame + ETHERNET_BYTES;
	const struct ipv6 *ipv6 = frame + ETHERNET_BYTES;

	if (!state || frame + SHORTEST > end)
		return 0;
	bool is_ipv4 = ipv4->version_length >> 4 == 4;

	if (kind_of(action) == ACTION_MULTIPATH)
		action = choose_member(action, is_ipv4 ? ipv4_flow(state, ipv4, end) : ipv6_flow(state, ipv6, end));
	if (kind_of(action) != ACTION_ON_LINK)
		return kind_of(action) == ACTION_ADJACENCY ? action : 0;
	action &= ACTION_ARGUMENT;
	return is_ipv4 ? find_neighbor(action, 4, ipv4->destination, 0) :
			 find_neighbor(action, 6, ipv6->destination[0], ipv6->destination[1]);
}

/* Gives 0 if the frame has no room for a tag. */
OUT_OF_LINE int push_tag(struct xdp_md *ctx, u32 vlan)
{
	if (bpf_xdp_adjust_head(ctx, -TAG_BYTES))
		return 0;
	u32 *words = (void *)(long)ctx->data;

	if ((void *)(words + 4) > (void *)(long)ctx->data_end)
		return 0;
	for (int word = 0; word < 3; word++)
		words[word] = words[word + 1];
	words[3] = NET16(TYPE_VLAN) | (u32)NET16(vlan) << 16;
	return 1;
}

INLINE bool is_simple_ipv4(const struct State *state, u32 flags, struct ipv4 *ip, void *end)
{
	u64 source = ip->source, destination = ip->destination, length = end - (void *)ip;

	if (unlikely(ip->ttl <= 1 || is_ipv4_martian(destination) || is_ipv4_martian(source) ||
		     may_be_local(state, source) || !has_good_checksum(ip, source + destination)))
		return 0;
	return !(flags & INTERFACE_VETH) ||
	       !unfinished_checksum(ip + 1, end, length - sizeof(*ip), ip->protocol, source + destination);
}

INLINE bool is_simple_ipv6(u32 flags, struct ipv6 *ip, void *end)
{
	u64 length = end - (void *)(ip + 1);

	if (unlikely(ip->hop_limit <= 1 || is_ipv6_martian(ip->destination[0]) || is_ipv6_martian(ip->source[0]) ||
		     ip->protocol == HOP_BY_HOP || ip->protocol == DESTINATION_OPTIONS || ip->protocol == ICMPV6))
		return 0;
	return !(flags & INTERFACE_VETH) || !unfinished_checksum(ip + 1, end, length, ip->protocol, sum_of_addresses(ip));
}

INLINE int fast_path_ip(struct xdp_md *ctx, struct State *state, u64 (*count)[COUNTER_SLOTS], u64 port,
			const bool ipv6, void *frame, void *end)
{
	/* Each family gets its own copy of `state`, or the one with fewer registers to spare would slow the other. */
	OPAQUE(state);
	const struct Interface *in = &state->interfaces[port];
	u32 flags = READ(in->flags), root = READ(state->root);

	if (unlikely((*(u64 *)frame ^ READ(in->identity)) & MAC_MASK || !root))
		return DECLINED;
	if (unlikely((flags & ~FAST_INGRESS_FLAGS) != INTERFACE_ROUTED) &&
	    ((flags & ~FAST_INGRESS_FLAGS) != (INTERFACE_ROUTED | INTERFACE_UNADDRESSED) ||
	     (!ipv6 && is_dhcp_reply(frame + ETHERNET_BYTES, end))))
		return DECLINED;
	struct ipv4 *ip4 = frame + ETHERNET_BYTES;
	struct ipv6 *ip6 = frame + ETHERNET_BYTES;
	u64 length = end - frame;

	if (unlikely(ETHERNET_BYTES + (ipv6 ? sizeof(*ip6) + NET16(ip6->payload) : NET16(ip4->length)) != length))
		return DECLINED;

	/* The lookup goes before the checks that seldom fail, so that they run while it waits for memory. */
	struct address to = { ipv6 ? ip6->destination[0] : ip4->destination, ipv6 ? ip6->destination[1] : 0 };
	u32 action = route(state, root, ipv6, to);

	if (unlikely(!(ipv6 ? is_simple_ipv6(flags, ip6, end) : is_simple_ipv4(state, flags, ip4, end))))
		return DECLINED;
	if (unlikely(action > ACTION_ARGUMENT))
		action = find_adjacency(ctx, action);
	u64 link = READ(adjacency_at(state, action)->link);
	const struct Interface *out = &state->interfaces[interface_of(link)];

	if (unlikely(!(link & LINK_RESOLVED) || length - ETHERNET_BYTES > READ(out->mtu)))
		return DECLINED;
	u32 out_flags = READ(out->flags) & ~FAST_EGRESS_FLAGS;

	if (unlikely(out_flags != INTERFACE_TAKES_REDIRECTS) &&
	    (out_flags != (INTERFACE_TAKES_REDIRECTS | INTERFACE_FEW_QUEUES) || !cpu_has_queue(interface_of(link))))
		return DECLINED;
	u64 out_port = READ(out->port) % MAX_PORTS, identity = READ(out->identity);

	if (unlikely(bpf_redirect_map(&egress, out_port, XDP_DROP) != XDP_REDIRECT))
		return DECLINED;

	set_macs(frame, link, identity);
	if (ipv6)
		ip6->hop_limit--;
	else
		decrement_ttl(ip4);
	count[port][COUNTER_RX_PACKETS]++;
	count[port][COUNTER_RX_BYTES] += length;
	if (unlikely(vlan_of(identity))) {
		if (!push_tag(ctx, vlan_of(identity))) {
			count[port][DROP_TX_FULL]++;
			return XDP_DROP;
		}
		length += TAG_BYTES;
	}
	count[port][COUNTER_FORWARDED]++;
	count[out_port][COUNTER_TX_PACKETS]++;
	count[out_port][COUNTER_TX_BYTES] += length;
	return XDP_REDIRECT;
}

/* Gives the verdict, or DECLINED. */
INLINE int fast_path(struct xdp_md *ctx, struct State *state, u64 (*count)[COUNTER_SLOTS], u64 port)
{
	void *frame = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;

	if (unlikely(READ(state->divert) || READ(state->traced) || !(READ(state->owner) & OWNER_MASK) ||
		     frame + SHORTEST > end))
		return DECLINED;
	/* The Ethernet type, then the IP version and, in IPv4, the header's length. */
	u32 start = *(u32 *)(frame + ETHERNET_BYTES - 2);

	if (likely((start & 0xffffff) == (NET16(TYPE_IPV4) | 0x45 << 16)))
		return fast_path_ip(ctx, state, count, port, 0, frame, end);
	if ((start & 0xf0ffff) == (NET16(TYPE_IPV6) | 0x60 << 16))
		return fast_path_ip(ctx, state, count, port, 1, frame, end);
	return DECLINED;
}
