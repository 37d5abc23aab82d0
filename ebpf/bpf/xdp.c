/*
 * The XDP program: tries the fast path, and gives the packets that it declines to the general path.
 *
 * A forwarded packet costs one helper call, the redirect, because a call and its return cost as much as a route
 * lookup on a CPU with speculation mitigations.
 *
 * The general path is a second program, which the first jumps to. The verifier allows each program 512 bytes of stack
 * for all its nested calls and a million instructions, and the two paths together would need more.
 */
#include "divert.h"
#include "fast_path.h"
#include "general_path.h"
#include "priority_tags.h"

/* Holds peregrine_general. */
MAP(general, MAP_PROG_ARRAY, 4, 4, 1);

char program_license[] SECTION("license") = "Dual MIT/GPL";

/* The number of the port that a frame came in on, or MAX_PORTS or more if the FIB does not know it. */
INLINE u64 port_of(struct xdp_md *ctx, const struct State *state)
{
	u64 port = READ(state->ports[ctx->ingress_ifindex % IFINDEX_SLOTS]) - 1ull;

	OPAQUE(port);
	return port;
}

SECTION("xdp.frags") int peregrine(struct xdp_md *ctx)
{
	u64 (*count)[COUNTER_SLOTS] = only_value(&counters);
	struct State *state = the_fib();

	if (unlikely(!count))
		return XDP_PASS;
	u64 port = port_of(ctx, state);

	if (unlikely(port >= MAX_PORTS))
		return XDP_PASS;
	int verdict = fast_path(ctx, state, count, port);

	if (likely(verdict != DECLINED))
		return verdict;
	verdict = divert(ctx, COPY(state), COPY(&count[port][0]), port);
	if (verdict != DECLINED)
		return verdict;
	bpf_tail_call(ctx, &general, 0);
	/* The loader fills and pins that map, so this is reached only if someone has removed the pin. */
	return READ(interface_at(state, port)->flags) & INTERFACE_FILTER_IN ? XDP_DROP : XDP_PASS;
}

SECTION("xdp.frags") int peregrine_general(struct xdp_md *ctx)
{
	struct State *state = the_fib();
	u64 port = port_of(ctx, state);

	if (unlikely(port >= MAX_PORTS))
		return XDP_PASS;
	u32 arrival = 0;

	if (unlikely(may_have_priority_tags(ctx)) && !remove_priority_tags(ctx, port))
		arrival = (union arrival){ .outcome = DROP_MALFORMED, .interface = port }.word;
	else if (READ(state->interfaces[port].flags) & INTERFACE_FILTER_IN)
		arrival = filter_arrival(ctx, port);
	int verdict = general_path_in_place(ctx, port, arrival);

	return likely(verdict != NEEDS_COPY) ? verdict : general_path_on_copy(ctx, port, arrival);
}
