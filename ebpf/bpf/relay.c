/* A program that only jumps to the real one, so that the real one can be replaced without the driver's knowing. */
#include "kernel.h"

char program_license[] SECTION("license") = "Dual MIT/GPL";

MAP(target, MAP_PROG_ARRAY, 4, 4, 1);

SECTION("xdp.frags") int peregrine_relay(struct xdp_md *ctx)
{
	bpf_tail_call(ctx, &target, 0);
	return XDP_PASS;
}
