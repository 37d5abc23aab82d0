/*
 * Longest-prefix match. The Rust module `layout` describes the trie, and the dataplane's fib/descent.rs is this file's
 * twin.
 *
 * The functions that give a bool fail only on an offset that is out of range, which no FIB has. The verifier cannot
 * know that.
 */
#pragma once

#include "headers.h"
#include "maps.h"

_Static_assert(IPV4_PLAIN_LEVELS == 2 && IPV6_PLAIN_LEVELS == 3, "the descents below name each level");

/* The words at an offset that is known to be in range. The compiler's own addition would take a further register. */
INLINE const u32 *words_within(const struct State *state, u64 offset)
{
	asm volatile("%0 <<= 2\n%0 += %1" : "+r"(offset) : "r"(state));
	return (const u32 *)offset;
}

/*
 * The words at an offset. If that is past `last`, the calling function returns `otherwise`. To carry on with a harmless
 * offset instead would cost a taken branch for every read.
 */
#define WORDS_AT(state, offset, last, otherwise) \
	({                                       \
		u64 at = offset;                 \
		OPAQUE(at);                      \
		if (unlikely(at > last))         \
			return otherwise;        \
		words_within(state, at);         \
	})

INLINE u32 count_ones(u32 bits)
{
	bits -= bits >> 1 & 0x55555555;
	bits = (bits & 0x33333333) + (bits >> 2 & 0x33333333);
	return ((bits + (bits >> 4)) & 0x0f0f0f0f) * 0x01010101 >> 24;
}

/* Replaces `entry`, which points at a plain node, with that node's entry for `byte`. */
INLINE bool through_plain(const struct State *state, u64 last, u64 *entry, u64 byte)
{
	*entry = *WORDS_AT(state, *entry + byte, last, 0);
	return 1;
}

/* through_plain, for a flat node. */
INLINE bool through_flat(const struct State *state, u64 last, u64 *entry, u64 byte)
{
	/* The tags are taken off by subtraction, which leaves the offset of a wide node too large for a narrow one. */
	u64 offset = COPY(*entry + (long)(int)FLAT);

	if (unlikely(offset > last))
		*entry = ((const u16 *)WORDS_AT(state, offset - WIDE, last, 0))[byte];
	else
		*entry = ((const u8 *)words_within(state, offset))[byte];
	return 1;
}

/* through_plain, for a node that has bitmaps of its runs. */
INLINE bool through_runs(const struct State *state, u64 last, u64 *entry, u64 byte)
{
	const u32 *pair = WORDS_AT(state, *entry + (byte >> 4 & 14), last, 0);

	*entry = *WORDS_AT(state, (u64)pair[1] + count_ones(pair[0] << (~byte & 31)), last, 0);
	return 1;
}

/* through_plain, for a node that has a list of its runs. It tries eight runs at a time, one in each byte of a word. */
INLINE bool through_list(const struct State *state, u64 last, u64 *entry, u64 byte)
{
	const u64 ones = 0x0101010101010101, bytes = byte * ones;
	const u8 *list = (const void *)WORDS_AT(state, *entry % LIST_WORD, last, 0);
	u64 run = 0, passed;

#pragma nounroll
	for (;; run += 8) {
		u64 after = *(const u64 *)(list + run);

		/* `byte` is past a run if it and the count of entries after that run add up to 256 or more. */
		passed = ((after & bytes) + ((after ^ bytes) >> 1 & ones * 0x7f)) >> 7 & ones;
		if (likely(passed != ones))
			break;
		if (unlikely(run + 8 >= MAX_LISTED_RUNS))
			return 0;
	}
	/* What follows the list's last run is not of the list, so only the lowest bytes that are all passed count. */
	run += (((passed ^ ones) - 1) & passed) * ones >> 56;
	OPAQUE(run);
	list += (*entry / LIST_WORD & MAX_LISTED_RUNS / 4) * 4;
	*entry = *entry > NARROW_LIST - 1 ? list[run] : ((const u32 *)list)[run];
	return 1;
}

/* through_plain, for any IPv6 node below the plain ones. */
INLINE bool through_ipv6(const struct State *state, u64 last, u64 *entry, u64 byte)
{
	return *entry >= LIST_WORD ? through_list(state, last, entry, byte) : through_runs(state, last, entry, byte);
}

/*
 * The group below `entry`, a node of `level`, for an IPv6 address, or MAX_GROUPS on failure. This loop is slower than
 * find_routes, but takes little of the stack that a whole chain of calls shares.
 */
INLINE u32 descend_ipv6(const struct State *state, u64 entry, int level, struct address address)
{
	u64 bytes = address.first >> 8 * level;

#pragma nounroll
	for (; level < 16 && entry >= MAX_GROUPS; level++, bytes >>= 8) {
		if (level == 8)
			bytes = address.second;
		if (!(level < IPV6_PLAIN_LEVELS ? through_plain(state, LAST_WORD, &entry, bytes & 255) :
						  through_ipv6(state, LAST_WORD, &entry, bytes & 255)))
			return MAX_GROUPS;
	}
	return entry;
}

/* descend_ipv6, for the few addresses whose route is longer than /48. */
OUT_OF_LINE int descend_past_48(u32 entry, u64 first, u64 second)
{
	return descend_ipv6(the_fib(), entry, 6, (struct address){ first, second });
}

INLINE bool is_node(u64 entry)
{
	return entry >= MAX_GROUPS;
}

/* Takes `entry` from the top node down to the group for the bytes of an address. */
INLINE bool descend_ipv4(const struct State *state, u64 last, const u8 *address, u64 *entry)
{
	TRY(through_plain(state, last, entry, address[0]));
	if (unlikely(!is_node(*entry)))
		return 1;
	TRY(through_plain(state, last, entry, address[1]));
	if (likely(*entry > FLAT - 1))
		return through_flat(state, last, entry, address[2]);
#pragma nounroll
	for (int level = 2; level < 4 && is_node(*entry); level++)
		TRY(through_runs(state, last, entry, address[level]));
	return 1;
}

/* Takes `entry` through one level of the IPv6 trie, unless it is a group already. */
INLINE bool step_ipv6(const struct State *state, u64 last, const u8 *address, u64 *entry, const int level)
{
	if (level > 0 && (level < 6 ? unlikely(!is_node(*entry)) : likely(!is_node(*entry))))
		return 1;
	if (level < IPV6_PLAIN_LEVELS)
		return through_plain(state, last, entry, address[level]);
	if (level < 6)
		return through_ipv6(state, last, entry, address[level]);
	*entry = (u32)descend_past_48(*entry, ((const u64 *)address)[0], ((const u64 *)address)[1]);
	return !is_node(*entry);
}

/* Gives the action of the group that a descent has ended in. */
INLINE bool find_action(const struct State *state, u64 last, const u32 *root, const bool ipv6, u64 group, u32 *action)
{
	if (unlikely(!group))
		group = COPY((u64)root[ROOT_DEFAULTS + ipv6]);
	*action = *WORDS_AT(state, root[ROOT_GROUPS] + group, last, 0);
	return 1;
}

/*
 * Finds the action of the longest match for the bytes of an address, and if `both`, for those of another too. Two IPv6
 * addresses go down level by level together, so that their cache misses overlap. Two IPv4 descents are so short that
 * the CPU overlaps them by itself.
 */
INLINE bool find_routes(const struct State *state, u64 root_at, const bool ipv6, const u8 *address, u32 *action,
			const bool both, const u8 *other_address, u32 *other_action)
{
	const u64 last = LAST_WORD;
	const u32 *root = WORDS_AT(state, root_at, last, 0);
	u64 entry = root[ROOT_TRIES + ipv6], other = entry;

#define LEVEL(level)                                                          \
	TRY(step_ipv6(state, last, address, &entry, level));                  \
	if (both) {                                                           \
		TRY(step_ipv6(state, last, other_address, &other, level));    \
		/* Or the compiler keeps a flag for each that has ended. */   \
		OPAQUE(entry);                                                \
		OPAQUE(other);                                                \
	}
	if (ipv6) {
		LEVEL(0);
		LEVEL(1);
		LEVEL(2);
		LEVEL(3);
		LEVEL(4);
		LEVEL(5);
		LEVEL(6);
	} else {
		TRY(descend_ipv4(state, last, address, &entry));
		TRY(!both || descend_ipv4(state, last, other_address, &other));
	}
#undef LEVEL
	return find_action(state, last, root, ipv6, entry, action) &&
	       (!both || find_action(state, last, root, ipv6, other, other_action));
}

INLINE u32 route_inline(const struct State *state, u64 root_at, const bool ipv6, struct address to)
{
	u32 action, ipv4 = to.first;

	if (!ipv6)
		return find_routes(state, root_at, 0, (const u8 *)&ipv4, &action, 0, 0, 0) ? action : ACTION_NO_ROUTE;
	const u32 *root = WORDS_AT(state, root_at, LAST_WORD, ACTION_NO_ROUTE);
	u64 group = descend_ipv6(state, root[ROOT_TRIES + 1], 0, to);

	return !is_node(group) && find_action(state, LAST_WORD, root, 1, group, &action) ? action : ACTION_NO_ROUTE;
}

/* The action for an address, for callers that are seldom reached. */
OUT_OF_LINE int route_of(u32 root, u32 version, u64 first, u64 second)
{
	const struct State *state = the_fib();
	struct address address = { first, second };

	return version == 6 ? route_inline(state, root, 1, address) : route_inline(state, root, 0, address);
}

/* The action for an address. IPv6's descent is too long for the verifier to go through for each caller. */
INLINE u32 route(const struct State *state, u64 root, const bool ipv6, struct address to)
{
	return ipv6 ? route_of(root, 6, to.first, to.second) : route_inline(state, root, 0, to);
}
