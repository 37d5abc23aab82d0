/*
 * The XDP program: tries the fast path, and gives the packets that it declines to the general path.
 *
 * A forwarded packet costs one helper call, the redirect, because a call and its return cost as much as a route
 * lookup on a CPU with speculation mitigations.
 */
#include "fast_path.h"
#include "general_path.h"

char program_license[] SECTION("license") = "Dual MIT/GPL";

SECTION("xdp.frags") int peregrine(struct xdp_md *ctx)
{
	struct State *state = only_value(&fib);
	u64 (*count)[COUNTER_SLOTS] = only_value(&counters);

	if (unlikely(!state || !count))
		return XDP_PASS;
	u64 port = READ(state->ports[ctx->ingress_ifindex % IFINDEX_SLOTS]) - 1ull;

	OPAQUE(port);
	if (unlikely(port >= MAX_PORTS))
		return XDP_PASS;
	int verdict = fast_path(ctx, state, count, port);

	if (likely(verdict != DECLINED))
		return verdict;
	verdict = general_path_in_place(ctx, port);
	return likely(verdict != NEEDS_COPY) ? verdict : general_path_on_copy(ctx, port);
}
