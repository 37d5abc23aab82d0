/*
 * The hooks by which a step keeps its packets on the fast path. The dataplane's pipeline/steps/fast.rs is this file's
 * twin.
 *
 * A packet that the fast path declines starts again on the general path, and may start once more in a worker. So a
 * step has two halves. Matching has no effect, and may be repeated. Committing counts, polices and marks, and is done
 * only when the fast path can no longer decline.
 *
 * A hook sees a transit packet that is whole in one buffer, has a sound header with no IPv4 options and a TTL above
 * 1, and has passed the source check. No hook may move the frame's head or tail.
 */
#pragma once

#include "fast_filter.h"
#include "fib.h"
#include "flowspec.h"
#include "packet.h"
#include "sampling.h"

/* The flags of an ingress for which match_in is called. */
enum {
	STEP_INGRESS_FLAGS = INTERFACE_FILTER_IN | INTERFACE_HANDOVER | INTERFACE_REJECTS | INTERFACE_FLOWSPEC |
			     INTERFACE_FLOWSPEC_EDITS
};
/* The flags of an egress for which match_out is called. */
enum { STEP_EGRESS_FLAGS = INTERFACE_FILTER_OUT };
/* The flags of a port for which is_wanted_by_observer is called. */
enum { OBSERVER_FLAGS = INTERFACE_SAMPLED };

/* What matching tells the fast path to do. */
enum {
	STEP_GO_ON,
	/* Leave the packet to the general path. */
	STEP_DECLINE,
	/* Commit at once, since that is sure to end the packet's way. */
	STEP_ENDS,
};

/* What the steps have matched, for commit_matches. It starts as zeros. */
struct matches {
	struct filter_matches filters;
	/* The offset of a FlowSpec rule, and its mark. */
	u32 flow_rule, flow_mark;
};

/*
 * Whether an observer wants a frame on the general path. It is asked first of all, on a port that has one of
 * OBSERVER_FLAGS, and has no effect. `counters` are this CPU's, for that port.
 */
INLINE bool is_wanted_by_observer(struct State *state, const u64 *counters, u64 port)
{
	return is_sample_due(state, counters, port, counters[COUNTER_RX_PACKETS]);
}

/* The first FlowSpec rule that a packet matches, by the bit vectors. */
OUT_OF_LINE int flow_rule_by_bit_vectors(struct xdp_md *ctx, u32 ip_at, u32 ipv6, u32 classifier)
{
	struct Key key;

	return read_any_key(ctx, ip_at, ipv6, &key) ? classify(classifier, &key, 0) : NO_RULE;
}

/* The part of match_in that is FlowSpec's. It declines a packet whose first rule lets later ones apply. */
INLINE u32 match_flowspec(struct xdp_md *ctx, struct State *state, const struct packet *packet, const bool ipv6, void *ip,
			  void *end, struct matches *matches, u32 *action)
{
	const void *rules = the_rules();
	u32 table, classifier = flow_classifier(rules, ipv6, &table);

	if (!classifier)
		return STEP_GO_ON;
	u64 head = find_candidate(ctx, packet->ip_at, ipv6, classifier, 0);
	u32 number = action_in(head) == CANDIDATE_UNSURE ? flow_rule_by_bit_vectors(ctx, packet->ip_at, ipv6, classifier) :
							   rule_in(head);

	if (number == NO_RULE)
		return STEP_GO_ON;
	matches->flow_rule = table + number * sizeof(struct FlowRule);
	matches->flow_mark = flow_rule_at(rules, matches->flow_rule)->mark;
	u32 does = flow_rule_at(rules, matches->flow_rule)->does;

	if (does & FLOW_DISCARDS)
		return STEP_ENDS;
	if (does & FLOW_CONTINUES)
		return STEP_DECLINE;
	if (does & FLOW_REDIRECTS)
		*action = toward_next_hop(packet->root, matches->flow_rule,
					  ipv6 ? ipv6_flow(state, ip, end) : ipv4_flow(state, ip, end), packet->ip_length);
	return STEP_GO_ON;
}

/* The part of match_in that is the filter's. */
INLINE u32 match_filter_in(struct xdp_md *ctx, const struct packet *packet, u32 flags, const bool ipv6, const bool inlined,
			   struct matches *matches)
{
	if (unlikely(!match_filter(ctx, packet, ipv6, packet->interface, flags, FILTER_IN, 0, inlined, &matches->filters)))
		return STEP_DECLINE;
	return action_of(matches->filters.verdicts[FILTER_IN]) == VERDICT_DROP ? STEP_ENDS : STEP_GO_ON;
}

/* Matches a packet that has a forwarding `action`, which a step may replace. */
INLINE u32 match_in(struct xdp_md *ctx, struct State *state, const struct packet *packet, u32 flags, const bool ipv6,
		    void *ip, void *end, struct matches *matches, u32 *action)
{
	u32 next = flags & INTERFACE_FILTER_IN ? match_filter_in(ctx, packet, flags, ipv6, 0, matches) : STEP_GO_ON;

	if (next != STEP_GO_ON || !(flags & INTERFACE_FLOWSPEC))
		return next;
	return match_flowspec(ctx, state, packet, ipv6, ip, end, matches, action);
}

/* Matches a packet that can leave by the interface of `packet->link`, whose flags are `out_flags`. */
INLINE u32 match_out(struct xdp_md *ctx, struct State *state, const struct packet *packet, u32 out_flags,
		     const bool ipv6, void *ip, void *end, struct matches *matches)
{
	u32 egress = interface_of(packet->link);

	if (unlikely(!match_filter(ctx, packet, ipv6, egress, out_flags, FILTER_OUT, matches->flow_mark, 0, &matches->filters)))
		return STEP_DECLINE;
	return STEP_GO_ON;
}

/* Carries out what was matched. Gives 0 to forward the packet, or else TO_HOST or the reason to drop it. */
INLINE u32 commit_matches(struct xdp_md *ctx, struct State *state, const struct packet *packet, const bool ipv6,
			  void *ip, void *end, const struct matches *matches)
{
	return commit_filter(matches->filters.verdicts[FILTER_IN], packet->ip_length) ?:
	       commit_flow_rule(ctx, packet, ipv6, ip, matches->flow_rule) ?:
	       commit_filter(matches->filters.verdicts[FILTER_OUT], packet->ip_length);
}
