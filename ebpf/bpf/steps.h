/*
 * The hook for steps: the checks that an interface's flags turn on. Each step has a header of its own, and keeps any
 * state in maps of its own. The fast path declines its packets unless it is also hooked into fast_steps.h.
 * The dataplane's pipeline/steps/mod.rs runs the same steps in the same order.
 */
#pragma once

#include "filter.h"
#include "flowspec.h"
#include "kernel_rules.h"
#include "source_check.h"

/*
 * Runs the steps that must see every unicast IP packet here, before it is routed or given to a worker, since only
 * this program can pass a packet to the kernel. Its header is whole, and unchecked. Gives 0 to go on, or its outcome.
 */
INLINE u32 run_arrival_steps(struct xdp_md *ctx, struct packet *packet, u32 flags, const bool ipv6, bool split)
{
	if (flags & INTERFACE_FLOWSPEC) {
		/* A packet whose headers are split comes here again, and must be counted once. */
		u32 outcome = split ? SPLIT_HEADERS : enforce_flowspec(ctx, packet, ipv6);

		if (outcome)
			return outcome;
	}
	if (unlikely(flags & INTERFACE_HANDOVER)) {
		u32 outcome = packet->for_kernel ? TO_HOST : hand_over(ctx, packet->ip_at, ipv6, packet->interface);

		if (outcome)
			return outcome % COUNTER_SLOTS;
	}
	return apply_kernel_rules(ctx, packet, flags, ipv6);
}

/*
 * Runs the steps on a transit packet whose IP header, at `ip`, is sound. `flags` are those of the interface that it
 * came in on, and `end` is the end of the bytes that may be read. Gives 0 to go on, or else the packet's outcome.
 */
INLINE u32 run_steps(const struct State *state, const struct packet *packet, u32 flags, const bool ipv6, const void *ip,
		     const void *end)
{
	return check_source(state, packet, flags, ipv6, ip);
}
