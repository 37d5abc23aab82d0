/*
 * VLAN tags with an id of 0, which carry only a priority. The paths of this program pass over one 802.1Q tag of that
 * kind. Linux passes over any number of either kind of tag, and would then forward a frame that no step or limit had
 * seen. So those are removed before the general path reads the frame.
 */
#pragma once

#include "filter.h"
#include "split.h"

INLINE bool is_tag(long word)
{
	return word >= 0 && ((u16)word == NET16(TYPE_VLAN) || (u16)word == NET16(TYPE_SERVICE_VLAN));
}

INLINE u64 id_in(long tag)
{
	return COPY((u64)NET16((u16)(tag >> 16))) % VLAN_IDS;
}

/* Where the first priority tag is that the general path would not pass over, or 0. */
OUT_OF_LINE int find_priority_tag(struct xdp_md *ctx, u32 port)
{
	const struct State *state = the_fib();
	const int outer_at = ETHERNET_BYTES - 2, inner_at = outer_at + TAG_BYTES;
	long outer = type_at(ctx, outer_at), inner = type_at(ctx, inner_at);
	u64 lower = COPY((u64)port) % MAX_PORTS;

	if (!is_tag(outer))
		return 0;
	if (!id_in(outer))
		return is_tag(inner) || (u16)outer == NET16(TYPE_SERVICE_VLAN) ? outer_at : 0;
	/* What is inside a VLAN that is not ours may be bridged, and must stay as it is. */
	return (u16)outer == NET16(TYPE_VLAN) && is_tag(inner) && !id_in(inner) &&
			       find_lower(state, &lower, READ(state->interfaces[lower].flags), id_in(outer)) ?
		       inner_at :
		       0;
}

/* Gives 0 if the frame has too many such tags, or cannot be changed. */
OUT_OF_LINE int remove_priority_tags(struct xdp_md *ctx, u32 port)
{
#pragma nounroll
	for (int removed = 0; removed <= MAX_TAGS; removed++) {
		u32 at = find_priority_tag(ctx, port), words[4];

		if (!at)
			return 1;
		if (!pull_headers(ctx) || bpf_xdp_load_bytes(ctx, 0, words, 16))
			return 0;
		/* The MACs, and any tag before this one, move up over it. */
		if (at > ETHERNET_BYTES ? bpf_xdp_store_bytes(ctx, TAG_BYTES, words, 16) :
					  bpf_xdp_store_bytes(ctx, TAG_BYTES, words, 12))
			return 0;
		if (bpf_xdp_adjust_head(ctx, TAG_BYTES))
			return 0;
	}
	return 0;
}

/* False if the frame surely has no such tag. */
INLINE bool may_have_priority_tags(struct xdp_md *ctx)
{
	const u16 *types = (void *)(long)ctx->data + ETHERNET_BYTES - 2;

	return (void *)(types + 3) > (void *)(long)ctx->data_end || types[0] == NET16(TYPE_SERVICE_VLAN) ||
	       (types[0] == NET16(TYPE_VLAN) && is_tag(types[2]));
}
