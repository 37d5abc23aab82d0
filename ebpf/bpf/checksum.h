/* Internet checksums (RFC 1071), on words in memory order. */
#pragma once

#include "headers.h"

#include "layout.h"

/* A chunk is on the stack, whose 512 bytes the whole chain of calls shares. */
enum { CHUNK_BYTES = 128 };

/*
 * Folds a sum of fewer than 16,384 32-bit words. The factor is (2^64 - 1) / 0xffff, so the product's top is the sum
 * modulo 0xffff, or 0xffff for a multiple of it.
 */
INLINE u32 fold(u64 sum)
{
	return sum * 0x0001000100010001 >> 48;
}

/* `addresses` is the sum of the two, which the segment's checksum needs as well. */
INLINE bool has_good_checksum(const struct ipv4 *ip, u64 addresses)
{
	const u32 *words = (const void *)ip;

	return fold(addresses + words[0] + words[1] + words[2]) == 0xffff;
}

INLINE u64 sum_of_addresses(const struct ipv6 *ip)
{
	const u32 *words = (const void *)ip->source;

	return (u64)words[0] + words[1] + words[2] + words[3] + words[4] + words[5] + words[6] + words[7];
}

/*
 * A sender behind a veth leaves a TCP or UDP checksum to hardware that is not there: the field holds only the
 * sum of the pseudo-header. Gives that field's place in the segment, or 0 if the checksum is finished.
 */
INLINE u32 unfinished_checksum(void *segment, void *end, u32 length, u8 protocol, u64 addresses)
{
	u32 pseudo_header = fold(addresses + NET16(length) + NET16(protocol));

	if (protocol == UDP && length >= 8 && segment + 8 <= end)
		return *(u16 *)(segment + 6) == pseudo_header ? 6 : 0;
	if (protocol == TCP && length >= 20 && segment + 18 <= end)
		return *(u16 *)(segment + 16) == pseudo_header ? 16 : 0;
	return 0;
}

/* False only if unfinished_checksum would give 0. `has_room` says that the frame holds a TCP header. */
INLINE bool may_be_unfinished(void *segment, const bool has_room, void *end, u32 length, u32 protocol, u64 addresses)
{
	u32 field;

	if (protocol == UDP && likely(has_room || segment + 8 <= end))
		field = *(u16 *)(segment + 6);
	else if (likely(protocol == TCP) && likely(has_room || segment + 18 <= end))
		field = READ(*(u16 *)(segment + 16));
	else
		return 0;
	/* A shift by one byte is a swap of two, modulo 0xffff. */
	return field == fold(addresses + ((length + protocol) << 8));
}

/*
 * Adds to `sum` the next chunk of the bytes from `at` to `end`. As a function of its own it is verified once, and not
 * for each turn of the loop below.
 */
OUT_OF_LINE int add_chunk(struct xdp_md *ctx, u32 at, u32 end, u32 sum)
{
	u64 chunk[CHUNK_BYTES / 8] = {}, last = end - at - 1;

	OPAQUE(last);
	if (last >= CHUNK_BYTES)
		last = CHUNK_BYTES - 1;
	OPAQUE(last);
	bpf_xdp_load_bytes(ctx, at, chunk, last + 1);
	return bpf_csum_diff(0, 0, chunk, sizeof(chunk), sum);
}

/* Finishes the checksum at `field` of the segment that runs from `start` to `end`. */
OUT_OF_LINE int finish_checksum(struct xdp_md *ctx, u32 start, u32 end, u32 field)
{
	u32 sum = 0, at = start;

#pragma nounroll
	for (int chunks = 0; chunks <= MAX_MTU / CHUNK_BYTES && at < end; chunks++, at += CHUNK_BYTES)
		sum = add_chunk(ctx, at, end, sum);
	/* To UDP, a checksum of zero means none. */
	u16 checksum = (u16)~fold(sum) ?: 0xffff;

	return bpf_xdp_store_bytes(ctx, start + field, &checksum, sizeof(checksum));
}
