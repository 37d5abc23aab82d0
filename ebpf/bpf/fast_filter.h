/* Filters on the fast path, in the two halves that fast_steps.h describes. */
#pragma once

#include "filter.h"
#include "tuples.h"

/* What the fast path has matched. */
struct filter_matches {
	/* Both filters of a packet are from this one directory, even during a reload. */
	u32 directory;
	u32 verdicts[2];
};

/* What a function needs to know of a packet besides its bytes, as bit fields since it can have only five arguments. */
union passage {
	u32 word;
	struct {
		u32 interface : 12;
		u32 ip_at : 5;
		u32 ipv6 : 1;
		u32 direction : 1;
		/* Whether the interface has INTERFACE_HANDOVER. */
		u32 handover : 1;
	};
};

/* A filter's verdict by its bit vectors, or VERDICT_UNREADABLE if the general path must find it. See mark_key. */
OUT_OF_LINE int verdict_by_bit_vectors(struct xdp_md *ctx, u32 directory, u32 passage_word, u32 mark)
{
	const union passage passage = { passage_word };
	struct Key key;

	if (unlikely(!read_plain_key_at(ctx, passage.ip_at, passage.ipv6, &key)))
		return VERDICT_UNREADABLE;
	mark_key(&key, mark);
	if (unlikely(passage.handover) &&
	    follows_kernel_rule(the_rules(), directory, passage.interface, passage.direction, &key))
		return VERDICT_UNREADABLE;
	return verdict_of(the_rules(), filter_of(the_rules(), directory, passage.interface, passage.direction), &key);
}

/*
 * Matches a packet against a filter of an interface that has these `flags`. `mark` is that of a FlowRule, or 0. For
 * `inlined`, see find_candidate. Gives 0 if the general path must have the packet.
 */
INLINE bool match_filter(struct xdp_md *ctx, const struct packet *packet, const bool ipv6, u32 interface, u32 flags,
			 const u32 direction, u32 mark, const bool inlined, struct filter_matches *matches)
{
	if (direction == FILTER_IN || !matches->directory)
		matches->directory = filter_directory(the_rules());
	u32 filter_at = filter_of(the_rules(), matches->directory, interface, direction), verdict = CANDIDATE_UNSURE;

	if (likely(!(flags & INTERFACE_HANDOVER))) {
		if (filter_at <= UNFILTERED)
			return filter_at;
		const struct Filter *filter = masked(the_rules(), RULE_MASK, filter_at);
		u64 head = find_candidate(ctx, packet->ip_at, ipv6, filter->classifiers[ipv6], inlined);

		verdict = meter_in(head) << VERDICT_METER_SHIFT | action_in(head);
	}
	if (action_of(verdict) == CANDIDATE_UNSURE) {
		const union passage passage = { .interface = interface, .ip_at = packet->ip_at, .ipv6 = ipv6,
						.direction = direction, .handover = !!(flags & INTERFACE_HANDOVER) };

		verdict = verdict_by_bit_vectors(ctx, matches->directory, passage.word, mark);
	}
	matches->verdicts[direction] = verdict;
	return likely(action_of(verdict) <= VERDICT_LIMIT);
}

/* carry_out, with no call for the usual verdicts. */
INLINE u32 commit_filter(u32 verdict, u32 length)
{
	if (!verdict)
		return 0;
	if (unlikely(action_of(verdict) > VERDICT_DROP || !count_briefly(verdict >> VERDICT_METER_SHIFT, length)))
		return carry_out(verdict, length);
	return action_of(verdict) == VERDICT_DROP ? DROP_FILTER : 0;
}
