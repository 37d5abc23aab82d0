/*
 * The fast path, for the packets that make up nearly all traffic: whole in one buffer, with nothing to repair. It
 * either deals with a packet just as the general path would, or declines it and leaves it untouched.
 *
 * The program's cost is its count of instructions, so the path is compiled in three forms for each family.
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
enum form {
	/* For untagged frames to a port that has no source check and no step. */
	FORM_PLAIN,
	/* The same, but the port has a `filter-in`. */
	FORM_FILTERED,
	/* For the rest. */
	FORM_FULL,
};
/* The flags that the ingress of the plain form may have besides INTERFACE_ROUTED. */
enum {
	PLAIN_INGRESS_FLAGS = INTERFACE_VETH | INTERFACE_TAKES_REDIRECTS | INTERFACE_TAKES_JUMBO_REDIRECTS |
			      INTERFACE_FEW_QUEUES | STEP_EGRESS_FLAGS | OBSERVER_FLAGS |
			      /* A merged packet has an unfinished checksum, for which it is declined. */
			      INTERFACE_MERGED_PACKETS
};
/* The same for the filtered form, besides INTERFACE_FILTER_IN. A packet that is to be rejected is declined. */
enum { FILTERED_INGRESS_FLAGS = PLAIN_INGRESS_FLAGS | INTERFACE_REJECTS };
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
	/* The compiler knows these three. A packet is `plain` in any form but FORM_FULL. */
	enum form form;
	bool plain, ipv6;
	struct packet packet;
	/* The flags of the interface that it came in on. */
	u32 flags;
	void *frame, *ip, *end;
	/* The rest is known once it has an egress. */
	u64 out_port, out_identity;
	u32 out_flags;
};

/* Finds the action of the packet's route. Gives whether its source passes the checks. */
INLINE bool route_and_check_source(struct State *fib, const struct transit *t, u32 *action)
{
	struct State *state = COPY(fib);
	void *ip = COPY(t->ip);
	const u8 *source = t->ipv6 ? (void *)((struct ipv6 *)ip)->source : &((struct ipv4 *)ip)->source;
	const u8 *destination = source + (t->ipv6 ? 16 : 4);
	u32 back;

	if (!t->plain && t->flags & (INTERFACE_LOOSE | INTERFACE_STRICT)) {
		TRY(find_routes(state, t->packet.root, t->ipv6, destination, action, 1, source, &back));
		return is_good_way_back(state, back, t->packet.interface, t->flags, t->ipv6);
	}
	TRY(find_routes(state, t->packet.root, t->ipv6, destination, action, 0, 0, 0));
	return t->ipv6 || !may_be_local(state, *(const u32 *)source);
}

INLINE bool is_simple_ipv4(struct transit *t)
{
	struct ipv4 *ip = COPY(t->ip);
	u64 length = NET16(ip->length);

	TRY(length <= t->end - (void *)ip);
	TRY(length >= sizeof(*ip));
	t->packet.ip_length = length;
	TRY(ip->ttl > 1);
	u64 addresses = ip->source, destination = ip->destination;

	TRY(!is_ipv4_martian(addresses));
	TRY(!is_ipv4_martian(destination));
	addresses = COPY(addresses + destination);
	TRY(has_good_checksum(ip, addresses));
	if (t->flags & INTERFACE_VETH)
		TRY(!may_be_unfinished(ip + 1, 1, t->end, length - sizeof(*ip), READ(ip->protocol), addresses));
	return t->plain || likely(!(t->flags & INTERFACE_UNADDRESSED)) || !is_dhcp_reply(ip, t->end);
}

INLINE bool is_simple_ipv6(struct transit *t)
{
	struct ipv6 *ip = COPY(t->ip);
	u64 payload = NET16(ip->payload);

	TRY(sizeof(*ip) + payload <= t->end - (void *)ip);
	t->packet.ip_length = sizeof(*ip) + payload;
	TRY(ip->hop_limit > 1);
	/* Every martian, multicast and link-local address starts with a byte of 0, 0xfe or 0xff. */
	TRY(COPY((u32)*(u8 *)ip->source) - 1 < 0xfd);
	TRY(COPY((u32)*(u8 *)ip->destination) - 1 < 0xfd);
	u32 protocol = ip->protocol;

	TRY(protocol != HOP_BY_HOP);
	TRY(COPY(protocol) != DESTINATION_OPTIONS);
	TRY(COPY(protocol) != ICMPV6);
	return !(t->flags & INTERFACE_VETH) ||
	       !may_be_unfinished(ip + 1, 0, t->end, payload, protocol, sum_of_addresses(ip));
}

INLINE bool is_simple(struct transit *t)
{
	return t->ipv6 ? is_simple_ipv6(t) : is_simple_ipv4(t);
}

INLINE u32 flow_of(const struct State *state, const struct transit *t)
{
	return t->ipv6 ? ipv6_flow(state, COPY(t->ip), t->end) : ipv4_flow(state, COPY(t->ip), t->end);
}

/* Replaces an action other than a gateway with the adjacency that it comes to, if there is one. */
INLINE bool find_adjacency(const struct State *state, const struct transit *t, u32 *action)
{
	if (likely(kind_of(*action) == ACTION_MULTIPATH))
		*action = choose_member_inline(state, *action, flow_of(state, t));
	if (likely(*action <= ACTION_ARGUMENT))
		return 1;
	TRY(kind_of(*action) == ACTION_ON_LINK);
	struct address to = destination_of(t->ip, t->ipv6);

	/* Adjacency 0 is never resolved. */
	*action = find_neighbor(*action & ACTION_ARGUMENT, t->ipv6 ? 6 : 4, to.first, to.second);
	return 1;
}

/* Finds the neighbour and the port for an action. Gives whether the packet can leave that way as it is. */
INLINE bool find_egress(struct State *fib, struct transit *t, u32 action)
{
	if (t->plain ? unlikely(action > ACTION_ARGUMENT) : action > ACTION_ARGUMENT)
		TRY(find_adjacency(fib, t, &action));
	struct State *state = COPY(fib);
	u64 link = READ(adjacency_at(state, action)->link);
	const struct Interface *out = &state->interfaces[interface_of(link)];

	TRY(link & LINK_RESOLVED);
	TRY(t->packet.ip_length <= READ(out->mtu));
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
		t->out_port = bond_member(fib, t->out_port, flow_of(fib, t)) % MAX_PORTS;
		flags = READ(fib->interfaces[t->out_port].flags) & ~IDLE_EGRESS_FLAGS;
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

/* Cuts off what is left in further buffers of a frame that should have `length` bytes. Gives how much that was. */
OUT_OF_LINE int trim_further_buffers(struct xdp_md *ctx, u32 length)
{
	int rest = bpf_xdp_get_buff_len(ctx) - length;

	bpf_xdp_adjust_tail(ctx, -rest);
	return rest;
}

/* Rewrites and counts a packet whose redirect has been asked for. */
INLINE int send(struct xdp_md *ctx, u64 *counters, u64 *out, const struct transit *t)
{
	void *frame = COPY(t->frame), *ip = t->plain ? frame + ETHERNET_BYTES : t->ip;
	u64 *in = COPY(counters), identity = t->out_identity, vlan = identity >> 48;
	u64 received = t->end - frame, length = t->packet.ip_at + t->packet.ip_length;
	/* Whether the frame gains or loses a tag. */
	u64 reshaped = vlan;

	set_macs(frame, t->packet.link, identity);
	if (t->ipv6)
		((struct ipv6 *)ip)->hop_limit--;
	else
		decrement_ttl(ip);
	if (t->packet.ip_at != ETHERNET_BYTES) {
		*(u16 *)(frame + ETHERNET_BYTES) = NET16(vlan);
		reshaped = COPY((vlan - 1) >> 63);
	}
	in[COUNTER_RX_PACKETS]++;
	in[COUNTER_RX_BYTES] += received;
	/* Padding is not part of the packet. The kernel cuts from the last buffer, which is nearly always the first. */
	if (unlikely(received != length)) {
		bpf_xdp_adjust_tail(ctx, length - received);
		if (unlikely((long)ctx->data_end - (long)ctx->data != length))
			counters[COUNTER_RX_BYTES] += trim_further_buffers(ctx, length);
	}
	if (unlikely(reshaped)) {
		vlan = vlan_of(COPY(t->out_identity));
		if (!push_or_pop_tag(ctx, vlan)) {
			counters[DROP_TX_FULL]++;
			return XDP_DROP;
		}
		length += vlan ? TAG_BYTES : -TAG_BYTES;
	}
	in[COUNTER_FORWARDED]++;
	out[COUNTER_TX_PACKETS]++;
	out[COUNTER_TX_BYTES] += length;
	/* Or the compiler would share these last instructions between the forms, for a jump in each. */
	asm volatile("" : : "i"(2 * t->form + t->ipv6) : "memory");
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

INLINE int fast_path_ip(struct xdp_md *ctx, struct State *state, u64 (*count)[COUNTER_SLOTS], u64 *in,
			struct transit t, const enum form form, const bool ipv6)
{
	t.form = form;
	t.plain = form != FORM_FULL;
	t.packet.ipv6 = t.ipv6 = ipv6;
	t.packet.root = READ(state->root);
	if (unlikely(!t.packet.root))
		return DECLINED;
	u32 action, next = STEP_GO_ON;

	/*
	 * What follows the lookups runs while they wait for memory. That is best the search for a rule, which waits too,
	 * and else the checks that seldom fail.
	 */
	if (unlikely(form == FORM_FILTERED ? !is_simple(&t) || !route_and_check_source(state, &t, &action) :
					     !route_and_check_source(state, &t, &action) || !is_simple(&t)))
		return DECLINED;
	bool matched = form == FORM_FILTERED || (form == FORM_FULL && t.flags & STEP_INGRESS_FLAGS);
	struct matches matches = {};

	if (matched && unlikely(action >= ACTION_LOCAL))
		return DECLINED;
	if (form == FORM_FILTERED)
		next = match_filter_in(ctx, &t.packet, INTERFACE_FILTER_IN, ipv6, 1, &matches);
	else if (matched)
		next = match_in(ctx, state, &t.packet, t.flags, ipv6, t.ip, t.end, &matches, &action);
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
			return end_way(ctx, in, &t, outcome);
	}
	return send(ctx, in, count[t.out_port], &t);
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

/* Takes the packet at `t.ip`, given the `start` of its frame, through one form. */
INLINE int fast_path_form(struct xdp_md *ctx, struct State *state, u64 (*count)[COUNTER_SLOTS], u64 *in,
			  struct transit t, const enum form form, u32 start)
{
	if (likely(starts_ipv4(start)))
		return fast_path_ip(ctx, COPY(state), count, in, t, form, 0);
	return starts_ipv6(start) ? fast_path_ip(ctx, COPY(state), count, in, t, form, 1) : DECLINED;
}

INLINE bool is_sent_to(const void *frame, const struct Interface *interface)
{
	return !COPY((*(const u64 *)frame ^ READ(interface->identity)) << 16);
}

/* Finds the interface that a frame arrives on, given the id in its tag or 0. Gives whether this path takes it. */
INLINE bool find_ingress(struct State *state, struct transit *t, u64 port, u64 vlan)
{
	u64 number = port;

	TRY(!(t->flags & ~FAST_PORT_FLAGS));
	TRY(find_lower(state, &number, t->flags, vlan));
	const struct Interface *in = interface_at(state, number);

	t->flags = READ(in->flags);
	if (unlikely(!is_sent_to(t->frame, in))) {
		TRY(t->flags & INTERFACE_ROUTED && !(*(u8 *)t->frame & 1));
		number = find_macvlan(number, *(u64 *)t->frame & MAC_MASK);
		TRY(number--);
		t->flags = READ(interface_at(state, number)->flags);
	}
	t->packet.interface = number;
	return likely((t->flags & ~FAST_INGRESS_FLAGS) == INTERFACE_ROUTED);
}

/* Gives the verdict, or DECLINED. */
INLINE int fast_path(struct xdp_md *ctx, struct State *state, u64 (*count)[COUNTER_SLOTS], u64 port)
{
	_Static_assert(__builtin_offsetof(struct State, divert) + 4 == __builtin_offsetof(struct State, traced), "");
	u64 diverted_or_traced = READ(*(u64 *)&state->divert);

	if (unlikely(diverted_or_traced) || unlikely(!(READ(state->owner) & OWNER_MASK)))
		return DECLINED;
	void *frame = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;

	if (unlikely(frame + ETHERNET_BYTES + SHORTEST > end))
		return DECLINED;
	const struct Interface *record = COPY(&state->interfaces[port]);
	u64 *in = COPY(&count[port][0]), vlan = 0;
	u32 flags = READ(record->flags), start = *(u32 *)(frame + ETHERNET_BYTES - 2);
	struct transit t = { .packet = { .interface = port, .ip_at = ETHERNET_BYTES }, .flags = flags, .end = end };

	if (flags & OBSERVER_FLAGS && unlikely(is_wanted_by_observer(state, in, port)))
		return DECLINED;
	if (likely((u16)start != NET16(TYPE_VLAN))) {
		if (likely(is_sent_to(frame, record))) {
			t.frame = COPY(frame);
			t.ip = t.frame + ETHERNET_BYTES;
			if (likely((flags & ~PLAIN_INGRESS_FLAGS) == INTERFACE_ROUTED))
				return fast_path_form(ctx, state, count, in, t, FORM_PLAIN, start);
			if ((flags & ~FILTERED_INGRESS_FLAGS) == (INTERFACE_ROUTED | INTERFACE_FILTER_IN))
				return fast_path_form(ctx, state, count, in, t, FORM_FILTERED, start);
		}
	} else {
		if (unlikely(frame + ETHERNET_BYTES + TAG_BYTES + SHORTEST > end))
			return DECLINED;
		t.packet.ip_at += TAG_BYTES;
		/* The verifier of Linux 6.12 forgets a bound that is applied before the swap. */
		vlan = COPY((u64)NET16(start >> 16)) % VLAN_IDS;
	}
	t.frame = COPY(frame);
	if (unlikely(!find_ingress(state, &t, port, vlan)))
		return DECLINED;
	t.ip = t.frame + t.packet.ip_at;
	return fast_path_form(ctx, state, count, in, t, FORM_FULL, *(u32 *)(t.ip - 2));
}
