/*
 * The source check: a step that drops packets from the host's own IPv4 addresses, and applies unicast reverse-path
 * forwarding (RFC 3704). The dataplane's pipeline/steps/source_check.rs is this file's twin.
 */
#pragma once

#include "fib.h"
#include "packet.h"

INLINE bool member_leaves_by(struct State *state, u32 action, u32 interface)
{
	if (kind_of(action) == ACTION_ADJACENCY)
		return interface_of(READ(adjacency_at(state, action)->link)) == interface;
	return action == (ACTION_ON_LINK | interface);
}

enum { MEMBER_LEAVES = 1, LAST_MEMBER = 2 };

/* What holds of the member of a multipath list at `offset`. It is verified once, and not for each turn of the loop. */
OUT_OF_LINE int judge_member(u32 offset, u32 interface)
{
	struct State *state = the_fib();
	const u32 *pair = WORDS_AT(state, (u64)offset, LAST_WORD, LAST_MEMBER);
	u32 hop = pair[1];

	if (kind_of(hop) == ACTION_LIMITED)
		hop = WORDS_AT(state, (u64)(hop & ACTION_ARGUMENT), LAST_WORD, LAST_MEMBER)[1];
	return member_leaves_by(state, hop, interface) ? MEMBER_LEAVES : pair[0] == ~0u ? LAST_MEMBER : 0;
}

/* Whether any of an action's next hops is on an interface. */
OUT_OF_LINE int leaves_by(u32 action, u32 interface)
{
	struct State *state = the_fib();

	if (kind_of(action) != ACTION_MULTIPATH)
		return member_leaves_by(state, action, interface);
#pragma nounroll
	for (int member = 0; member < MAX_MEMBERS; member++) {
		int found = judge_member((action & ACTION_ARGUMENT) + 1 + 2 * member, interface);

		if (found)
			return found == MEMBER_LEAVES;
	}
	return 0;
}

/* Gives 0 if a packet may come in on `interface` from a source whose route has the action `back`, or else why not. */
OUT_OF_LINE int judge_way_back(u32 back, u32 interface, u32 flags, u32 ipv6)
{
	const struct State *state = the_fib();

	if (!ipv6 && back == ACTION_LOCAL)
		return DROP_MARTIAN_SOURCE;
	if ((flags & INTERFACE_LOOSE) && back >= ACTION_BLACKHOLE)
		return DROP_REVERSE_PATH;
	if (!(flags & INTERFACE_STRICT) || leaves_by(back, interface))
		return 0;
	/* The way back from a virtual MAC is usually the interface below it. */
	if ((flags & INTERFACE_MACVLAN) && leaves_by(back, READ(extension_of(state, interface)->lower)))
		return 0;
	return DROP_REVERSE_PATH;
}

/* Whether judge_way_back would give 0. The usual cases need no call. */
INLINE bool is_good_way_back(struct State *state, u32 back, u32 interface, u32 flags, const bool ipv6)
{
	if (likely(flags & INTERFACE_STRICT ?
			   back <= ACTION_ARGUMENT && interface_of(READ(adjacency_at(state, back)->link)) == interface :
			   back < ACTION_LOCAL))
		return 1;
	return !judge_way_back(back, interface, flags, ipv6);
}

INLINE u32 check_source(const struct State *state, const struct packet *packet, u32 flags, const bool ipv6,
			const void *ip)
{
	struct address source = source_of(ip, ipv6);

	if (likely(!(flags & (INTERFACE_LOOSE | INTERFACE_STRICT)) && (ipv6 || !may_be_local(state, source.first))))
		return 0;
	u32 back = route_of(packet->root, ipv6 ? 6 : 4, source.first, source.second);

	return judge_way_back(back, packet->interface, flags, ipv6);
}
