/*
 * Frames whose headers are not all in their first buffer. With a large MTU, mlx5 leaves that buffer empty.
 *
 * The general path reads a copy of such a frame's headers. It changes the frame's layout only to forward it, since
 * some drivers do not follow such a change when they pass a frame to the kernel.
 */
#pragma once

#include "headers.h"
#include "packet.h"

enum { HEADERS_BYTES = ETHERNET_BYTES + TAG_BYTES + IP_HEADERS_BYTES };

/* Copies the start of the frame to `copy`, and gives how many bytes that is. */
INLINE u64 copy_headers(struct xdp_md *ctx, void *copy)
{
	u64 last = bpf_xdp_get_buff_len(ctx) - 1;

	OPAQUE(last);
	if (last >= HEADERS_BYTES)
		last = HEADERS_BYTES - 1;
	OPAQUE(last);
	return bpf_xdp_load_bytes(ctx, 0, copy, last + 1) ? 0 : last + 1;
}

/*
 * Brings the headers into the first buffer, where the rewrite and the egress's driver need them. Gives 0 if it cannot.
 * Kernels before 6.18 have no call for that, so it grows the buffer at its front and moves the whole frame down.
 */
OUT_OF_LINE int pull_headers(struct xdp_md *ctx)
{
	void *chunk = only_value(&scratch);
	u32 length = bpf_xdp_get_buff_len(ctx), linear = (long)ctx->data_end - (long)ctx->data;
	int gap = (length < HEADERS_BYTES ? length : HEADERS_BYTES) - linear;

	if (gap <= 0)
		return 1;
	if (!chunk || bpf_xdp_adjust_head(ctx, -gap))
		return 0;
	for (u32 at = 0; at < MAX_MTU + HEADERS_BYTES && at < length; at += SCRATCH_BYTES) {
		u64 last = length - at - 1;

		OPAQUE(last);
		if (last >= SCRATCH_BYTES)
			last = SCRATCH_BYTES - 1;
		OPAQUE(last);
		if (bpf_xdp_load_bytes(ctx, at + gap, chunk, last + 1) || bpf_xdp_store_bytes(ctx, at, chunk, last + 1))
			return 0;
	}
	return !bpf_xdp_adjust_tail(ctx, -gap);
}
