/*
 * A step that enforces FlowSpec rules on transit (RFC 8955 section 7).
 *
 * This program counts, discards, limits and samples for both engines, and for the transit that the kernel forwards.
 * Marks and redirects are made by whoever sends the packet, so a worker gets it unchanged and finds them again. The
 * dataplane's pipeline/steps/flowspec.rs does that.
 */
#pragma once

#include "checksum.h"
#include "filter.h"
#include "flow.h"
#include "sampling.h"

/* A packet's edits are a FlowRule's mark, below the offset of the rule that redirects it shifted by so much. */
enum { EDITS_MARK = 2 * FLOW_MARKS - 1, EDITS_RULE_SHIFT = 2 };
_Static_assert(sizeof(struct FlowRule) << EDITS_RULE_SHIFT > EDITS_MARK, "");

INLINE u32 redirecting_rule(u32 edits)
{
	return (edits & ~EDITS_MARK) >> EDITS_RULE_SHIFT;
}

INLINE const struct FlowRule *flow_rule_at(const void *rules, u32 offset)
{
	return masked(rules, RULE_MASK, offset);
}

/* Gives the offset of a family's classifier and sets that of its table, or gives 0 if it has no rules. */
INLINE u32 flow_classifier(const struct Rules *rules, bool ipv6, u32 *table)
{
	u32 head_at = READ(rules->published[SLOT_FLOWSPEC]);
	const struct FlowHead *head = masked(rules, RULE_MASK, head_at);

	*table = head->tables[ipv6];
	return head_at ? head->classifiers[ipv6] : 0;
}

/* Counts a packet for a rule that it matches. Gives 0, or the reason to drop it. */
INLINE u32 apply_flow_rule(struct xdp_md *ctx, const struct FlowRule *rule, u32 interface, u32 length)
{
	u32 does = rule->does, outcome = 0;

	if (!charge(rule->meters[0], length) || (unlikely(does & FLOW_HAS_TWO_LIMITS) && !charge(rule->meters[1], length)))
		outcome = DROP_FLOWSPEC_LIMIT;
	if (does & FLOW_DISCARDS)
		outcome = DROP_FLOWSPEC;
	if (unlikely(does & FLOW_SAMPLES))
		sample_for_rule(ctx, interface, outcome);
	return outcome;
}

/* The adjacency or the blackhole that a rule's next hop leads to. Any other action leaves the packet to a worker. */
OUT_OF_LINE int toward_next_hop(u32 root, u32 rule_at, u32 flow, u32 length)
{
	const void *rules = the_rules();
	const struct FlowRule *rule = flow_rule_at(rules, rule_at);
	u32 version = rule->does & FLOW_VIA_IPV6 ? 6 : 4;
	u32 action = route_of(root, version, rule->next_hop[0], rule->next_hop[1]);

	if (kind_of(action) == ACTION_MULTIPATH)
		action = within_mtu(choose_member(action, flow), length);
	if (kind_of(action) == ACTION_ON_LINK)
		action = find_neighbor(action & ACTION_ARGUMENT, version, rule->next_hop[0], rule->next_hop[1]) ?: action;
	return kind_of(action) == ACTION_ADJACENCY || action == ACTION_BLACKHOLE ? action : ACTION_UNREACHABLE;
}

/* Sets the DSCP in the first 12 bytes of an IP header, and mends its checksum (RFC 1624). */
INLINE void set_dscp(void *ip, const bool ipv6, u32 dscp)
{
	u16 *words = ip;
	const int shift = ipv6 ? 6 : 2;
	u32 old = words[0], new = NET16((NET16(old) & ~(63 << shift)) | (dscp & 63) << shift);

	words[0] = new;
	if (!ipv6)
		words[5] = ~fold((words[5] ^ 0xffffull) + (old ^ 0xffff) + new);
}

/* set_dscp, in whichever buffers the header is. */
OUT_OF_LINE int mark_packet(struct xdp_md *ctx, u32 ip_at, u32 ipv6, u32 dscp)
{
	u16 words[6];

	if (bpf_xdp_load_bytes(ctx, ip_at, words, sizeof(words)))
		return 0;
	set_dscp(words, ipv6, dscp);
	return bpf_xdp_store_bytes(ctx, ip_at, words, sizeof(words));
}

/* Applies the one rule that a packet of the fast path matches, if any. Gives 0, or the reason to drop it. */
INLINE u32 commit_flow_rule(struct xdp_md *ctx, const struct packet *packet, const bool ipv6, void *ip, u32 rule_at)
{
	if (!rule_at)
		return 0;
	const struct FlowRule *rule = flow_rule_at(the_rules(), rule_at);
	u32 outcome = apply_flow_rule(ctx, rule, packet->interface, packet->ip_length);

	if (rule->mark && !outcome)
		set_dscp(ip, ipv6, rule->mark);
	return outcome;
}

/* Applies one rule for enforce_flow_rules, and adds to `edits`. The first mark and the first redirect win. */
OUT_OF_LINE int add_flow_rule(struct xdp_md *ctx, u32 rule_at, u32 interface, u32 length, u32 edits)
{
	const void *rules = the_rules();
	const struct FlowRule *rule = flow_rule_at(rules, rule_at);
	u32 outcome = apply_flow_rule(ctx, rule, interface, length);

	if (outcome)
		return -outcome;
	if (!(edits & FLOW_MARKS))
		edits |= rule->mark;
	if (rule->does & FLOW_REDIRECTS && !redirecting_rule(edits))
		edits |= rule_at << EDITS_RULE_SHIFT;
	return edits;
}

/* Applies every rule that matches any packet. Gives its edits, or the negative of the reason to drop it. */
OUT_OF_LINE int enforce_flow_rules(struct xdp_md *ctx, u32 ip_at, u32 ipv6, u32 interface, u32 root)
{
	const void *rules = the_rules();
	struct Key *key = only_value(&keys);
	u32 table, classifier = flow_classifier(rules, ipv6, &table);
	int edits = 0;

	if (!classifier || !key || !read_any_key(ctx, ip_at, ipv6, key))
		return 0;
	u32 number = classify(classifier, key, 0);

	/* No rule applies to the host's own traffic, so none can cut its sessions. */
	if (number == NO_RULE || route_of(root, ipv6 ? 6 : 4, __builtin_bswap64(key->addresses[1][0]),
					  __builtin_bswap64(key->addresses[1][1])) == ACTION_LOCAL)
		return 0;
#pragma nounroll
	for (int count = 0; count < MAX_FLOW_MATCHES && number != NO_RULE; count++) {
		u32 rule_at = table + number * sizeof(struct FlowRule);

		edits = add_flow_rule(ctx, rule_at, interface, key->length, edits);
		if (edits < 0 || !(flow_rule_at(rules, rule_at)->does & FLOW_CONTINUES))
			break;
		number = classify(classifier, key, number + 1);
	}
	return edits;
}

/* The step on the general path. Gives 0 to go on, or else the packet's outcome. */
INLINE u32 enforce_flowspec(struct xdp_md *ctx, struct packet *packet, const bool ipv6)
{
	int edits = enforce_flow_rules(ctx, packet->ip_at, ipv6, packet->interface, packet->root);

	if (edits < 0)
		return -edits;
	packet->ipv6 = ipv6;
	packet->edits = edits;
	return 0;
}

/* Marks a packet of the general path that is about to leave, or to be forwarded by the kernel. */
INLINE void apply_mark(struct xdp_md *ctx, const struct packet *packet)
{
	if (unlikely(packet->edits & FLOW_MARKS))
		mark_packet(ctx, packet->ip_at, packet->ipv6, packet->edits);
}
