/*
 * The fast path of the `af-xdp` engine, which gives plain transit to a worker with no look at its route. It either
 * does what the general path would, or declines. Like fast_path.h, it declines any flag that it does not name.
 */
#pragma once

#include "fast_path.h"

/* The flags that an ingress may have besides INTERFACE_ROUTED. The worker checks sources. */
enum { DIVERTED_FLAGS = PLAIN_INGRESS_FLAGS | INTERFACE_LOOSE | INTERFACE_STRICT };

/* Whether the packet in an untagged frame is sure to be neither the host's nor the kernel's. Gives its length too. */
INLINE bool is_plain_transit(const struct State *state, u32 root, void *ip, u64 *length)
{
	u32 start = *(u32 *)(ip - 2);

	if (likely(starts_ipv4(start))) {
		struct ipv4 *ipv4 = ip;

		*length = NET16(ipv4->length);
		return !is_ipv4_martian(ipv4->destination) && !may_be_the_kernels(state, root, 0, destination_of(ip, 0));
	}
	struct ipv6 *ipv6 = ip;

	*length = sizeof(*ipv6) + NET16(ipv6->payload);
	return starts_ipv6(start) && ipv6->protocol != ICMPV6 && !is_multicast_or_link_local(ipv6->destination[0]) &&
	       !may_be_the_kernels(state, root, 1, destination_of(ip, 1));
}

/* Gives the verdict, or DECLINED. */
INLINE int divert(struct xdp_md *ctx, struct State *state, u64 *counters, u64 port)
{
	void *frame = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end, *ip = frame + ETHERNET_BYTES;
	const struct Interface *in = &state->interfaces[port];
	u32 flags = READ(in->flags), root = READ(state->root), queue = ctx->rx_queue_index;
	u64 received = end - frame, length;

	if (!READ(state->divert) || READ(state->divert) & DIVERT_SCREENED || !(READ(state->owner) & OWNER_MASK) || !root ||
	    (flags & ~DIVERTED_FLAGS) != INTERFACE_ROUTED || queue >= MAX_QUEUES || ip + SHORTEST > end ||
	    !is_sent_to(frame, in) || (flags & OBSERVER_FLAGS && is_wanted_by_observer(state, counters, port)) ||
	    !is_plain_transit(state, root, ip, &length) ||
	    bpf_redirect_map(&sockets, port * MAX_QUEUES + queue, XDP_DROP) != XDP_REDIRECT)
		return DECLINED;
	counters[COUNTER_RX_PACKETS]++;
	counters[COUNTER_RX_BYTES] += likely(received == ETHERNET_BYTES + length) ? received : bpf_xdp_get_buff_len(ctx);
	return XDP_REDIRECT;
}
