/*
 * Finding the first rule that matches a packet. The Rust module `layout::rules` describes the memory, and the
 * dataplane's classifier/lookup.rs is this file's twin.
 *
 * Which rule a packet matches cannot be predicted, so the usual lookup takes no branch that depends on the packet.
 */
#pragma once

#include "packet_key.h"

INLINE const void *the_rules(void)
{
	return LINKED(const void *, rule_memory);
}

/* One less than the size of the rule memory, without its slack. */
#define RULE_MASK LINKED(u64, rule_mask)

/* What is at an offset. The verifier is told by the mask that it is within the memory. */
INLINE const void *masked(const void *rules, u64 mask, u64 offset)
{
	OPAQUE(offset);
	return rules + (offset & mask);
}

#define RULE_WORD(rules, offset) (*(const u32 *)masked(rules, RULE_MASK, offset))

INLINE u64 lesser(u64 a, u64 b)
{
	long long over = a - b, below = over >> 63;

	/* BPF has no conditional move, and the compiler must not make a branch. Both numbers are below 2^63. */
	OPAQUE(below);
	return b + (over & below);
}

/* The child of the tree's node at `at` that an address belongs to. */
INLINE u64 step(const void *rules, u64 mask, u64 at, const bool ipv6, const u64 *address)
{
	const struct TreeNode *node = masked(rules, mask, at);
	u64 slot = (address[ipv6 ? node->half & 1 : 0] - node->first) >> node->shift;

	/* The nodes of IPv4 shift by 32 or more. In IPv6, a slot that is too high is to stay so, but below 2^63. */
	slot = ipv6 ? (slot | (slot >> 1 & 1ull << 62)) << 1 >> 1 : (u32)slot;
	return ((const struct TreeNode *)masked(rules, mask, at + 4 * lesser(slot, node->slots)))->children[0];
}

/* Walks from any node of a tree to the class of an address. */
OUT_OF_LINE int walk_to_class(u32 from, u64 high, u64 low)
{
	const void *rules = the_rules();
	const u64 mask = RULE_MASK;
	u64 at = from;

#pragma nounroll
	for (int depth = 0; depth < MAX_TREE_DEPTH; depth++) {
		const struct TreeNode *node = masked(rules, mask, at);
		u64 slot = ((node->half ? low : high) - node->first) >> (node->shift & 63);

		if (!node->slots)
			break;
		at += 4 * (slot < node->slots ? slot : node->slots);
		at = ((const struct TreeNode *)masked(rules, mask, at))->children[0];
	}
	return at;
}

INLINE u32 class_in_tree(const void *rules, u64 mask, u64 at, u32 steps, const bool ipv6, const u64 *address)
{
#pragma unroll
	for (int taken = 0; taken < MAX_BLIND_STEPS; taken++) {
		/* Or the compiler would merge the two bounds, and then not unroll. */
		OPAQUE(steps);
		if (taken >= steps)
			break;
		at = step(rules, mask, at, ipv6, address);
	}
	if (unlikely(((const struct TreeNode *)masked(rules, mask, at))->slots))
		at = walk_to_class(at, address[0], address[1]);
	return at;
}

INLINE u32 class_in_table(const void *rules, u64 mask, u64 table, u16 value)
{
	u64 page = ((const u32 *)masked(rules, mask, table))[value >> 8];

	return ((const u32 *)masked(rules, mask, page))[value & 255];
}

/* The offsets of a packet's classes, by field. */
struct classes {
	u32 count;
	u32 at[CORE_FIELDS + MAX_EXTRA_FIELDS];
};

/* Those of the packet that is being classified. Calls nest too deeply to have room for them on the stack. */
MAP(found_classes, MAP_PERCPU_ARRAY, 4, sizeof(struct classes), 1);

/* The class of a packet in one of a classifier's extra fields. */
OUT_OF_LINE int extra_class(u32 classifier, u32 number, const struct Key *key)
{
	const void *rules = the_rules();
	const u64 mask = RULE_MASK;

	if (!key)
		return 0;
	const struct ExtraField *field = masked(rules, mask, classifier + __builtin_offsetof(struct ClassifierHead, extras) +
								     number * sizeof(struct ExtraField));
	const u64 *address = key->addresses[field->side & 1];
	u16 value = key->length;

	if (field->what == EXTRA_PATTERN)
		return walk_to_class(field->root, address[0] & field->mask[0], address[1] & field->mask[1]);
	if (field->what == EXTRA_FLOW_LABEL)
		return walk_to_class(field->root, (u64)key->flow_label << 32, 0);
	if (field->what == EXTRA_MARKS)
		value = key->marks;
	if (field->what == EXTRA_SETS)
		value = RULE_WORD(rules, (u32)walk_to_class(field->sets, address[0], address[1]));
	return class_in_table(rules, mask, field->root, value);
}

/* The word that a class has for a block. */
INLINE u64 word_of(const void *rules, u64 mask, const struct Class *class, u64 column, u64 block)
{
	return *(const u64 *)(masked(rules, mask, *(const u32 *)((const void *)class->rows + column)) + block);
}

/* The number of the rule that has a word's lowest bit. */
INLINE u32 lowest_rule(const void *rules, u64 mask, u64 table, u64 word)
{
	return ((const u16 *)masked(rules, mask, table))[(word & -word) * DE_BRUIJN >> 58];
}

/* The first match that is not before rule `from`, in one of the blocks that the class at `anchor_at` names. */
OUT_OF_LINE int search_block(const struct classes *classes, u32 anchor_at, u32 number, u32 from)
{
	const void *rules = the_rules();
	const u64 mask = RULE_MASK;

	if (!classes)
		return NO_RULE;
	const struct Class *anchor = masked(rules, mask, anchor_at);
	u64 word = ~0ull, block = (u16)(anchor->block + 8 * number), table = anchor->rules + RULE_TABLE_BYTES * number;

#pragma unroll
	for (int field = 0; field < CORE_FIELDS + MAX_EXTRA_FIELDS && field < classes->count; field++)
		word &= word_of(rules, mask, masked(rules, mask, classes->at[field]), anchor->column, block);
#pragma nounroll
	for (int bit = 0; bit < 63; bit++, word &= word - 1) {
		u32 rule = lowest_rule(rules, mask, table, word);

		if (likely(rule >= from))
			return rule;
	}
	return NO_RULE;
}

/* The same for all the blocks that a class names, whose rules are in rising order. */
OUT_OF_LINE int search_chain(const struct classes *classes, u32 anchor_at, u32 blocks, u32 from)
{
#pragma nounroll
	for (u32 number = 0; number < MAX_CHAIN; number++) {
		u32 rule = search_block(classes, anchor_at, number, from);

		if (rule != NO_RULE || number + 1 >= blocks)
			return rule;
	}
	return NO_RULE;
}

/* The classes of the core fields. The compiler is kept from spilling more than these to the stack. */
typedef const struct Class *volatile core_classes[CORE_FIELDS];

/* The first match in the first block that `anchor` names, by the core fields. */
INLINE u32 first_in_block(const void *rules, u64 mask, core_classes classes, const struct Class *anchor)
{
	const u64 column = anchor->column, block = anchor->block;
	u64 word = ~0ull;

#pragma unroll
	for (int field = 0; field < CORE_FIELDS; field++)
		word &= word_of(rules, mask, classes[field], column, block);
	return lowest_rule(rules, mask, anchor->rules, word);
}

/* The first match in a classifier that has no extra fields, or -1 if it takes a chain of blocks to tell. */
INLINE int search_core(const void *rules, u64 mask, const struct ClassifierHead *head, core_classes classes)
{
	u64 best = NO_RULE;

#pragma unroll
	for (int field = 0; field <= CORE_FIELDS; field++) {
		if (!(field < CORE_FIELDS ? READ(head->anchors) >> field & 1 : head->unanchored))
			continue;
		const struct Class *anchor = field < CORE_FIELDS ? classes[field] : masked(rules, mask, head->unanchored);

		/* Rules with no anchor are wide ones, which mostly come last, so their block can seldom better a match. */
		if (field == CORE_FIELDS && best < lowest_rule(rules, mask, anchor->rules, 1))
			break;
		if (unlikely(anchor->blocks != 1))
			return -1;
		best = lesser(best, first_in_block(rules, mask, classes, anchor));
	}
	return best;
}

/* The number of the first rule that matches and is not before rule `from`, or NO_RULE. It changes nothing. */
OUT_OF_LINE int classify(u32 classifier, const struct Key *key, u32 from)
{
	const void *rules = the_rules();
	const u64 mask = RULE_MASK;
	core_classes core;

	if (!key)
		return NO_RULE;
	const struct ClassifierHead *head = masked(rules, mask, classifier);

#pragma unroll
	for (int side = 0; side < 2; side++) {
		u32 root = head->roots[side], steps = head->steps[side];

		root = key->flags & KEY_IPV6 ? class_in_tree(rules, mask, root, steps, 1, key->addresses[side]) :
					       class_in_tree(rules, mask, root, steps, 0, key->addresses[side]);
		core[side] = masked(rules, mask, root);
	}
	core[2] = masked(rules, mask, class_in_table(rules, mask, head->roots[2], key->source_port));
	core[3] = masked(rules, mask, class_in_table(rules, mask, head->roots[3], key->destination_port));
	core[4] = masked(rules, mask, class_in_table(rules, mask, head->roots[4], key->kind));
	int best = likely(!(head->extra_count | from)) ? search_core(rules, mask, head, core) : -1;

	if (likely(best >= 0))
		return best;
	struct classes *classes = only_value(&found_classes);

	if (!classes)
		return NO_RULE;
	classes->count = CORE_FIELDS + head->extra_count;
#pragma unroll
	for (int field = 0; field < CORE_FIELDS; field++)
		classes->at[field] = core[field]->itself;
#pragma nounroll
	for (u32 extra = 0; extra < MAX_EXTRA_FIELDS; extra++) {
		if (CORE_FIELDS + extra >= READ(classes->count))
			break;
		classes->at[CORE_FIELDS + extra] = extra_class(classifier, extra, key);
	}
	/* The rules with no anchor come first, and then those of each field that has some. */
	u32 anchor_at = head->unanchored, anchors = head->anchors;

	best = NO_RULE;
#pragma nounroll
	for (u32 field = 0;; field++, anchors >>= 1) {
		if (anchor_at) {
			u32 blocks = ((const struct Class *)masked(rules, mask, anchor_at))->blocks;

			best = lesser(best, (u32)(blocks == 1 ? search_block(classes, anchor_at, 0, from) :
								search_chain(classes, anchor_at, blocks, from)));
		}
		if (!anchors || field == CORE_FIELDS + MAX_EXTRA_FIELDS)
			return best;
		anchor_at = anchors & 1 ? classes->at[field] : 0;
	}
}
