/* The general path, for any packet: carries out what decide.h decides, and counts it. */
#pragma once

#include "decide.h"
#include "limit_punts.h"
#include "sampling.h"
#include "split.h"

/*
 * The packet that is on this path. The verifier follows each value on the stack, and would go through the path once for
 * every combination of them. Of a map it knows nothing.
 */
MAP(packets, MAP_PERCPU_ARRAY, 4, sizeof(struct packet), 1);

/* The length of the whole frame. The kernel is not asked when the packet ends where the first buffer does. */
INLINE u64 frame_length(struct xdp_md *ctx, const struct packet *packet)
{
	u64 linear = (long)ctx->data_end - (long)ctx->data;

	return !packet->copied && likely(linear == packet->ip_at + packet->ip_length) ? linear :
											bpf_xdp_get_buff_len(ctx);
}

/* Asks for the redirect from `port`, if the packet can leave as it is. Gives the port that it leaves by, or -1. */
INLINE int request_redirect(struct xdp_md *ctx, struct State *state, const struct packet *packet, u64 port,
			    const struct Interface *out)
{
	u32 in_flags = READ(state->interfaces[port].flags), out_flags = READ(out->flags), out_port = READ(out->port);
	u64 linear = (long)ctx->data_end - (long)ctx->data;
	u32 needs = packet->ip_at + packet->ip_length <= linear ? INTERFACE_TAKES_REDIRECTS :
								  INTERFACE_TAKES_JUMBO_REDIRECTS;

	if (unlikely(packet->ip_length > READ(out->mtu)))
		return -1;
	/*
	 * In generic mode the kernel still knows that a checksum is unfinished, and would add to ours. A tap runs the
	 * program in that mode for packets that are merged or large.
	 */
	if (unlikely(packet->unfinished) &&
	    (in_flags & INTERFACE_GENERIC || (in_flags & INTERFACE_MERGED_PACKETS && packet->ip_length > ETHERNET_MTU)))
		return -1;
	if (unlikely((out_flags & (needs | INTERFACE_BONDED | INTERFACE_FEW_QUEUES)) != needs)) {
		if (out_flags & INTERFACE_BONDED) {
			out_port = choose_bond_member(ctx, packet->ip_at, packet->ipv6, out_port);
			out_flags = READ(interface_at(state, out_port)->flags);
		}
		if (!(in_flags & INTERFACE_GENERIC) &&
		    (!(out_flags & needs) || (out_flags & INTERFACE_FEW_QUEUES && !cpu_has_queue(out_port))))
			return -1;
	}
	return bpf_redirect_map(&egress, out_port, XDP_DROP) == XDP_REDIRECT ? out_port % MAX_PORTS : -1;
}

/* Makes the frame fit for its next link. */
INLINE bool rewrite(struct xdp_md *ctx, const struct packet *packet, u64 identity)
{
	u32 vlan = vlan_of(identity), ip_at = vlan ? ETHERNET_BYTES + TAG_BYTES : ETHERNET_BYTES;
	u32 ip_end = packet->ip_at + packet->ip_length;

	if (unlikely(packet->unfinished))
		finish_checksum(ctx, packet->ip_at + (packet->ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4)), ip_end,
				packet->unfinished);
	if (unlikely(ip_at != packet->ip_at) && bpf_xdp_adjust_head(ctx, packet->ip_at - ip_at))
		return 0;

	void *frame = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	void *ip = frame + ETHERNET_BYTES;

	if (unlikely(ip + TAG_BYTES + 12 > end))
		return 0;
	set_macs(frame, packet->link, identity);
	if (vlan) {
		*(u16 *)(ip - 2) = NET16(TYPE_VLAN);
		*(u16 *)ip = NET16(vlan);
		ip += TAG_BYTES;
	}
	if (packet->ipv6) {
		*(u16 *)(ip - 2) = NET16(TYPE_IPV6);
		((struct ipv6 *)ip)->hop_limit--;
	} else {
		*(u16 *)(ip - 2) = NET16(TYPE_IPV4);
		decrement_ttl(ip);
	}
	return 1;
}

/* Stands for a verdict when a frame's headers are not all in its first buffer. */
enum { NEEDS_COPY = XDP_ABORTED };

/*
 * Gives the verdict on a frame that `filter-in` has seen, if its interface has one. The headers are read from `copy`, or
 * from the frame's first buffer if that is null.
 */
INLINE int general_path(struct xdp_md *ctx, struct State *state, u64 (*count)[COUNTER_SLOTS], u64 port,
			union arrival arrival, void *copy)
{
	struct packet *packet = only_value(&packets);

	if (!packet)
		return XDP_PASS;
	*packet = (struct packet){
		.copied = copy, .root = READ(state->root), .interface = port, .ip_at = ETHERNET_BYTES, .ip_length = NOT_IP
	};
	u32 socket = ctx->rx_queue_index < MAX_QUEUES ? port * MAX_QUEUES + ctx->rx_queue_index : ~0u;
	bool owned = READ(state->owner) & OWNER_MASK;
	bool refused = arrival.outcome && arrival.outcome != TO_HOST;

	if (unlikely(!packet->root || (!owned && bpf_ktime_get_coarse_ns() >= READ(state->deadline))))
		return !refused && (arrival.outcome || filter_orphan(ctx, port) == TO_HOST) ? XDP_PASS : XDP_DROP;
	packet->for_kernel = arrival.outcome;
	if (owned && READ(state->divert))
		packet->divert = bpf_map_lookup_elem(&sockets, &socket) != 0;

	void *frame = copy ?: (void *)(long)ctx->data;
	void *end = copy ? copy + copy_headers(ctx, copy) : (void *)(long)ctx->data_end;
	u64 outcome = unlikely(refused) ? note_refusal(packet, arrival) : decide(ctx, state, packet, port, frame, end);

	if (!copy && unlikely(outcome == SPLIT_HEADERS))
		return NEEDS_COPY;
	u64 *in = count[port];

	in[COUNTER_RX_PACKETS]++;
	if (likely(outcome == FORWARD)) {
		const struct Interface *out = interface_at(state, interface_of(packet->link));
		u64 out_port = request_redirect(ctx, state, packet, port, out);
		u64 filtered = 0;

		if (likely(out_port < MAX_PORTS) && unlikely(READ(out->flags) & INTERFACE_FILTER_OUT))
			filtered = (u32)filter_departure(ctx, packet->ip_at, packet->ipv6, interface_of(packet->link),
							 packet->edits);
		if (likely(out_port < MAX_PORTS && !filtered)) {
			u64 identity = READ(out->identity), bytes = packet->ip_at + packet->ip_length;

			if (unlikely(READ(state->traced)) &&
			    !trace(ctx, packet->ip_at, packet->interface, FORWARD, packet->adjacency))
				in[COUNTER_UNTRACED]++;
			offer_sample(ctx, state, in, port, packet, FORWARD);
			u64 length = frame_length(ctx, packet);

			in[COUNTER_RX_BYTES] += length;
			if (copy && !pull_headers(ctx)) {
				in[DROP_TX_FULL]++;
				return XDP_DROP;
			}
			apply_mark(ctx, packet);
			/* Padding is not part of the packet. */
			if (unlikely(length > bytes))
				bpf_xdp_adjust_tail(ctx, bytes - length);
			if (unlikely(!rewrite(ctx, packet, identity))) {
				in[DROP_TX_FULL]++;
				return XDP_DROP;
			}
			OPAQUE(out_port);
			u64 *sent = count[out_port % MAX_PORTS];

			in[COUNTER_GENERAL_PATH]++;
			sent[COUNTER_TX_PACKETS]++;
			sent[COUNTER_TX_BYTES] += ETHERNET_BYTES + (vlan_of(identity) ? TAG_BYTES : 0) + packet->ip_length;
			return XDP_REDIRECT;
		}
		outcome = filtered ?: PUNT;
	}

	in[COUNTER_RX_BYTES] += frame_length(ctx, packet);
	/* A packet's class follows from its destination's route, which says nothing of one that FlowSpec redirects. */
	if (outcome >= PUNT && outcome != PUNT_REJECTED && owned && !redirecting_rule(packet->edits) &&
	    (!packet->divert || READ(state->divert) & DIVERT_SCREENED))
		outcome = limit_punt(ctx, packet->ip_at, packet->interface, packet->root, port) ?: outcome;
	else if (outcome == TO_HOST && !packet->classified)
		outcome = limit_for_host(ctx, packet->ip_at, packet->interface, packet->root, port);
	OPAQUE(outcome);
	if (outcome >= PUNT) {
		if ((READ(state->owner) & OWNER_MASK) && bpf_redirect_map(&sockets, socket, XDP_DROP) == XDP_REDIRECT) {
			offer_sample(ctx, state, in, port, packet, PUNT);
			return XDP_REDIRECT;
		}
		if (outcome == PUNT_OR_PASS)
			outcome = filter_orphan(ctx, port);
		else
			outcome = outcome == PUNT ? DROP_NO_WORKER : DROP_FILTER_REJECT;
	}
	OPAQUE(outcome);
	in[outcome % COUNTER_SLOTS]++;
	if (unlikely(READ(state->traced)) && !trace(ctx, packet->ip_at, packet->interface, outcome, 0))
		in[COUNTER_UNTRACED]++;
	offer_sample(ctx, state, in, port, packet, outcome);
	if (outcome != TO_HOST)
		return XDP_DROP;
	apply_mark(ctx, packet);
	return XDP_PASS;
}

OUT_OF_LINE int general_path_in_place(struct xdp_md *ctx, u32 port, u32 arrival)
{
	struct State *state = the_fib();
	u64 (*count)[COUNTER_SLOTS] = only_value(&counters);
	u64 number = port;

	OPAQUE(number);
	if (!count)
		return XDP_PASS;
	return general_path(ctx, state, count, number % MAX_PORTS, (union arrival){ arrival }, 0);
}

OUT_OF_LINE int general_path_on_copy(struct xdp_md *ctx, u32 port, u32 arrival)
{
	struct State *state = the_fib();
	u64 (*count)[COUNTER_SLOTS] = only_value(&counters);
	void *copy = only_value(&scratch);
	u64 number = port;

	OPAQUE(number);
	if (!count || !copy)
		return XDP_PASS;
	return general_path(ctx, state, count, number % MAX_PORTS, (union arrival){ arrival }, copy);
}
