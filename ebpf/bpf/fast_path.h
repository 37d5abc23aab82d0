/*
 * The fast path, for the packets that make up nearly all traffic: whole in one buffer, with nothing to repair. It
 * either deals with a packet just as the general path would, or declines it and leaves it untouched.
 *
 * The program's cost is its count of instructions, so the path is compiled twice for each family. The plain form is
 * for untagged frames to a port that has no source check and no step. The other form takes the rest.
 *
 * It fails closed: it declines the packets of an interface that has any flag which is not named below.
 */
#pragma once

#include "checksum.h"
#include "dhcp.h"
#include "fast_steps.h"
#include "source_check.h"
#include "stacked.h"

enum { DECLINED = XDP_ABORTED };
/* The flags that the ingress of the plain form may have besides INTERFACE_ROUTED. */
enum {
	PLAIN_INGRESS_FLAGS = INTERFACE_VETH | INTERFACE_TAKES_REDIRECTS | INTERFACE_TAKES_JUMBO_REDIRECTS |
			      INTERFACE_FEW_QUEUES | STEP_EGRESS_FLAGS | OBSERVER_FLAGS |
			      /* A merged packet has an unfinished checksum, for which it is declined. */
			      INTERFACE_MERGED_PACKETS
};
/* The flags that any ingress may have besides INTERFACE_ROUTED. */
enum {
	FAST_INGRESS_FLAGS = PLAIN_INGRESS_FLAGS | INTERFACE_LOOSE | INTERFACE_STRICT | INTERFACE_BONDED |
			     INTERFACE_MACVLAN | INTERFACE_UNADDRESSED | STEP_INGRESS_FLAGS
};
/* The flags that the port below an ingress may have. */
enum { FAST_PORT_FLAGS = FAST_INGRESS_FLAGS | INTERFACE_ROUTED | INTERFACE_BOND_MEMBER | INTERFACE_KERNEL_RULES };
/* The flags of an egress that do not bear on a frame of one buffer that leaves by it. */
enum {
	IDLE_EGRESS_FLAGS = INTERFACE_ROUTED | INTERFACE_VETH | INTERFACE_TAKES_JUMBO_REDIRECTS | INTERFACE_GENERIC |
			    INTERFACE_LOOSE | INTERFACE_STRICT | INTERFACE_MERGED_PACKETS | INTERFACE_KERNEL_RULES |
			    INTERFACE_MACVLAN | INTERFACE_UNADDRESSED | INTERFACE_BOND_MEMBER | STEP_INGRESS_FLAGS |
			    OBSERVER_FLAGS
};
/* The least that must follow the Ethernet header. Ethernet pads a frame to more than this. */
enum { SHORTEST = sizeof(struct ipv6) };

/* A packet on the fast path. The compiler keeps what it needs of this in registers. */
struct transit {
	/* The compiler knows these two. */
	bool plain, ipv6;
	struct packet packet;
	/* The flags of the interface that it came in on. */
	u32 flags;
	void *frame, *ip, *end;
	/* The rest is known once it has an egress. */
	u64 out_port, out_identity;
	u32 out_flags;
};

INLINE bool is_simple_ipv4(u32 flags, struct ipv4 *ip, u64 length, void *end)
{
	u64 source = ip->source, destination = ip->destination;

	if (unlikely(ip->ttl <= 1 || is_ipv4_martian(destination) || is_ipv4_martian(source) ||
		     !has_good_checksum(ip, source + destination)))
		return 0;
	return !(flags & INTERFACE_VETH) ||
	       !unfinished_checksum(ip + 1, end, length - sizeof(*ip), ip->protocol, source + destination);
}

INLINE bool is_simple_ipv6(u32 flags, struct ipv6 *ip, u64 length, void *end)
{
	if (unlikely(ip->hop_limit <= 1 || is_ipv6_martian(ip->destination[0]) || is_ipv6_martian(ip->source[0]) ||
		     ip->protocol == HOP_BY_HOP || ip->protocol == DESTINATION_OPTIONS || ip->protocol == ICMPV6))
		return 0;
	return !(flags & INTERFACE_VETH) ||
	       !unfinished_checksum(ip + 1, end, length - sizeof(*ip), ip->protocol, sum_of_addresses(ip));
}

/* Checks the packet's header and its source. Gives the action of its route, or ACTION_NO_ROUTE if a check fails. */
INLINE u32 check_and_route(struct State *state, struct transit *t)
{
	struct ipv4 *ip4 = t->ip;
	struct ipv6 *ip6 = t->ip;
	u64 length = t->ipv6 ? sizeof(*ip6) + NET16(ip6->payload) : NET16(ip4->length);

	if (unlikely(length > t->end - t->ip || length < sizeof(*ip4)))
		return ACTION_NO_ROUTE;
	t->packet.ip_length = length;

	/* The lookups go before the checks that seldom fail, so that those run while these wait for memory. */
	u32 action = route(state, t->packet.root, t->ipv6, destination_of(t->ip, t->ipv6));

	if (!t->plain && t->flags & (INTERFACE_LOOSE | INTERFACE_STRICT)) {
		u32 back = route(state, t->packet.root, t->ipv6, source_of(t->ip, t->ipv6));

		if (unlikely(!is_good_way_back(state, back, t->packet.interface, t->flags, t->ipv6)))
			return ACTION_NO_ROUTE;
	} else if (!t->ipv6 && unlikely(may_be_local(state, ip4->source))) {
		return ACTION_NO_ROUTE;
	}
	if (unlikely(!(t->ipv6 ? is_simple_ipv6(t->flags, ip6, length, t->end) :
				 is_simple_ipv4(t->flags, ip4, length, t->end))))
		return ACTION_NO_ROUTE;
	if (!t->plain && !t->ipv6 && unlikely(t->flags & INTERFACE_UNADDRESSED) && is_dhcp_reply(ip4, t->end))
		return ACTION_NO_ROUTE;
	return action;
}

INLINE u32 flow_of(const struct State *state, const struct transit *t)
{
	return t->ipv6 ? ipv6_flow(state, t->ip, t->end) : ipv4_flow(state, t->ip, t->end);
}

/* The adjacency that an action other than a gateway comes to, or 0. */
INLINE u32 find_adjacency(const struct State *state, const struct transit *t, u32 action)
{
	if (likely(kind_of(action) == ACTION_MULTIPATH))
		action = choose_member_inline(state, action, flow_of(state, t));
	if (likely(action <= ACTION_ARGUMENT))
		return action;
	struct address to = destination_of(t->ip, t->ipv6);

	if (kind_of(action) != ACTION_ON_LINK)
		return 0;
	return find_neighbor(action & ACTION_ARGUMENT, t->ipv6 ? 6 : 4, to.first, to.second);
}

/* Finds the neighbour and the port for an action. Gives whether the packet can leave that way as it is. */
INLINE bool find_egress(struct State *state, struct transit *t, u32 action)
{
	if (action > ACTION_ARGUMENT)
		action = find_adjacency(state, t, action);
	u64 link = READ(adjacency_at(state, action)->link);
	const struct Interface *out = &state->interfaces[interface_of(link)];

	if (unlikely(!(link & LINK_RESOLVED) || t->packet.ip_length > READ(out->mtu)))
		return 0;
	t->packet.adjacency = action;
	t->packet.link = link;
	t->out_identity = READ(out->identity);
	t->out_port = READ(out->port) % MAX_PORTS;
	u32 flags = READ(out->flags);

	if (likely((flags & ~IDLE_EGRESS_FLAGS) == INTERFACE_TAKES_REDIRECTS))
		return 1;
	t->out_flags = flags;
	flags &= ~(IDLE_EGRESS_FLAGS | STEP_EGRESS_FLAGS);
	if ((flags & ~INTERFACE_TAKES_REDIRECTS) == INTERFACE_BONDED) {
		t->out_port = bond_member(state, t->out_port, flow_of(state, t)) % MAX_PORTS;
		flags = READ(state->interfaces[t->out_port].flags) & ~IDLE_EGRESS_FLAGS;
	}
	return flags == INTERFACE_TAKES_REDIRECTS ||
	       (flags == (INTERFACE_TAKES_REDIRECTS | INTERFACE_FEW_QUEUES) && cpu_has_queue(t->out_port));
}

/* Adds a tag to a frame that has none, or removes the tag if `vlan` is 0. Gives 0 if the frame has no room. */
OUT_OF_LINE int push_or_pop_tag(struct xdp_md *ctx, u32 vlan)
{
	if (vlan && bpf_xdp_adjust_head(ctx, -TAG_BYTES))
		return 0;
	u32 *words = (void *)(long)ctx->data;

	if ((void *)(words + 4) > (void *)(long)ctx->data_end)
		return 0;
	if (!vlan) {
		for (int word = 3; word > 0; word--)
			words[word] = words[word - 1];
		return !bpf_xdp_adjust_head(ctx, TAG_BYTES);
	}
	for (int word = 0; word < 3; word++)
		words[word] = words[word + 1];
	words[3] = NET16(TYPE_VLAN) | (u32)NET16(vlan) << 16;
	return 1;
}

/* Cuts `padding` bytes off the first buffer, to leave `length`. Gives how many went with them from further buffers. */
INLINE u64 trim(struct xdp_md *ctx, u64 length, u64 padding)
{
	bpf_xdp_adjust_tail(ctx, -padding);
	if (likely((long)ctx->data_end - (long)ctx->data == length))
		return 0;
	u64 rest = bpf_xdp_get_buff_len(ctx) - length;

	bpf_xdp_adjust_tail(ctx, -rest);
	return rest;
}

/* Rewrites and counts a packet whose redirect has been asked for. */
INLINE int send(struct xdp_md *ctx, u64 *in, u64 *out, const struct transit *t)
{
	u64 received = t->end - t->frame, length = t->packet.ip_at + t->packet.ip_length;
	u32 vlan = vlan_of(t->out_identity);
	bool tagged = t->packet.ip_at != ETHERNET_BYTES;

	set_macs(t->frame, t->packet.link, t->out_identity);
	if (t->ipv6)
		((struct ipv6 *)t->ip)->hop_limit--;
	else
		decrement_ttl(t->ip);
	if (tagged)
		*(u16 *)(t->frame + ETHERNET_BYTES) = NET16(vlan);
	in[COUNTER_RX_PACKETS]++;
	in[COUNTER_RX_BYTES] += received;
	if (unlikely(received != length))
		in[COUNTER_RX_BYTES] += trim(ctx, length, received - length);
	if (unlikely(tagged ? !vlan : vlan)) {
		if (!push_or_pop_tag(ctx, vlan)) {
			in[DROP_TX_FULL]++;
			return XDP_DROP;
		}
		length += vlan ? TAG_BYTES : -TAG_BYTES;
	}
	in[COUNTER_FORWARDED]++;
	out[COUNTER_TX_PACKETS]++;
	out[COUNTER_TX_BYTES] += length;
	return XDP_REDIRECT;
}

/* Counts a packet whose way a step has ended, and gives its verdict. */
INLINE int end_way(struct xdp_md *ctx, u64 *in, const struct transit *t, u64 outcome)
{
	u64 received = t->end - t->frame;

	in[COUNTER_RX_PACKETS]++;
	in[COUNTER_RX_BYTES] += received == t->packet.ip_at + t->packet.ip_length ? received : bpf_xdp_get_buff_len(ctx);
	OPAQUE(outcome);
	in[outcome % COUNTER_SLOTS]++;
	return outcome == TO_HOST ? XDP_PASS : XDP_DROP;
}

INLINE int fast_path_ip(struct xdp_md *ctx, struct State *state, u64 (*count)[COUNTER_SLOTS], u64 port,
			struct transit t, const bool plain, const bool ipv6)
{
	/* Each form gets its own copy of `state`, or the one with fewest registers to spare would slow the others. */
	OPAQUE(state);
	t.plain = plain;
	t.packet.ipv6 = t.ipv6 = ipv6;
	t.packet.root = READ(state->root);
	if (unlikely(!t.packet.root))
		return DECLINED;
	u32 action = check_and_route(state, &t), next = STEP_GO_ON;
	bool matched = !plain && t.flags & STEP_INGRESS_FLAGS;
	struct matches matches = {};

	if (matched)
		next = action < ACTION_LOCAL ?
			       match_in(ctx, state, &t.packet, t.flags, ipv6, t.ip, t.end, &matches, &action) :
			       STEP_DECLINE;
	if (likely(next == STEP_GO_ON)) {
		if (unlikely(!find_egress(state, &t, action)))
			return DECLINED;
		if (unlikely(t.out_flags & STEP_EGRESS_FLAGS)) {
			matched = 1;
			next = match_out(ctx, state, &t.packet, t.out_flags, ipv6, t.ip, t.end, &matches);
		}
	}
	if (unlikely(next == STEP_DECLINE) ||
	    (likely(next == STEP_GO_ON) && unlikely(bpf_redirect_map(&egress, t.out_port, XDP_DROP) != XDP_REDIRECT)))
		return DECLINED;

	/* From here on the packet is this path's. */
	if (unlikely(matched)) {
		u32 outcome = commit_matches(ctx, state, &t.packet, ipv6, t.ip, t.end, &matches);

		if (outcome || next == STEP_ENDS)
			return end_way(ctx, count[port], &t, outcome);
	}
	if (t.flags & OBSERVER_FLAGS)
		observe_forwarded(ctx, state, &t.packet, t.flags, count[port], t.out_port);
	return send(ctx, count[port], count[t.out_port], &t);
}

/* `start` is a frame's Ethernet type and the two bytes after it. This also rules out IPv4 options. */
INLINE bool starts_ipv4(u32 start)
{
	return (start & 0xffffff) == (NET16(TYPE_IPV4) | 0x45 << 16);
}

INLINE bool starts_ipv6(u32 start)
{
	return (start & 0xf0ffff) == (NET16(TYPE_IPV6) | 0x60 << 16);
}

/* Gives the verdict, or DECLINED. */
INLINE int fast_path(struct xdp_md *ctx, struct State *state, u64 (*count)[COUNTER_SLOTS], u64 port)
{
	void *frame = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	const struct Interface *in = &state->interfaces[port];
	struct transit t = {
		.packet = { .interface = port, .ip_at = ETHERNET_BYTES },
		.flags = READ(in->flags),
		.frame = frame,
		.ip = frame + ETHERNET_BYTES,
		.end = end,
	};

	if (unlikely(READ(state->divert) || READ(state->traced) || !(READ(state->owner) & OWNER_MASK) ||
		     t.ip + SHORTEST > end))
		return DECLINED;
	if (t.flags & OBSERVER_FLAGS && unlikely(is_wanted_by_observer(state, count[port], port)))
		return DECLINED;
	u32 start = *(u32 *)(t.ip - 2);
	u64 mac = *(u64 *)frame & MAC_MASK, vlan = 0;

	if (likely((u16)start != NET16(TYPE_VLAN))) {
		if (likely(mac == READ(in->identity) && (t.flags & ~PLAIN_INGRESS_FLAGS) == INTERFACE_ROUTED)) {
			if (likely(starts_ipv4(start)))
				return fast_path_ip(ctx, state, count, port, t, 1, 0);
			return starts_ipv6(start) ? fast_path_ip(ctx, state, count, port, t, 1, 1) : DECLINED;
		}
	} else {
		t.ip += TAG_BYTES;
		t.packet.ip_at += TAG_BYTES;
		if (unlikely(t.ip + SHORTEST > end))
			return DECLINED;
		vlan = NET16(start >> 16);
		/* The verifier of Linux 6.12 forgets a bound that is applied before the swap. */
		OPAQUE(vlan);
		vlan %= VLAN_IDS;
		start = *(u32 *)(t.ip - 2);
	}
	if (unlikely(t.flags & ~FAST_PORT_FLAGS || mac & 1))
		return DECLINED;
	u64 found = find_interface(state, port, t.flags, vlan, mac);

	if (unlikely(!found))
		return DECLINED;
	t.packet.interface = found - 1;
	t.flags = READ(interface_at(state, found - 1)->flags);
	if (unlikely((t.flags & ~FAST_INGRESS_FLAGS) != INTERFACE_ROUTED))
		return DECLINED;
	if (likely(starts_ipv4(start)))
		return fast_path_ip(ctx, state, count, port, t, 0, 0);
	return starts_ipv6(start) ? fast_path_ip(ctx, state, count, port, t, 0, 1) : DECLINED;
}
