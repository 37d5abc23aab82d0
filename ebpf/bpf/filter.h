/*
 * Filters. The dataplane's pipeline/steps/filter.rs is this file's twin.
 *
 * Only this program sees the host's traffic and can pass a packet to the kernel. So it carries out `filter-in` and
 * every `kernel` rule in both engines. `filter-out` is carried out by whoever sends the packet.
 */
#pragma once

#include "classifier.h"
#include "meter.h"
#include "packet.h"
#include "stacked.h"

enum { TYPE_SERVICE_VLAN = 0x88a8, MAX_TAGS = 8 };

/* The key of a packet on the general path, whose calls nest too deeply to have room for it on the stack. */
MAP(keys, MAP_PERCPU_ARRAY, 4, sizeof(struct Key), 1);

/* The offset of the directory that is in force. */
INLINE u32 filter_directory(const void *rules)
{
	return READ(((const struct Rules *)rules)->published[SLOT_FILTERS]);
}

/* The offset of an interface's filter, UNFILTERED, or 0 if the directory does not know the interface. */
INLINE u32 filter_of(const void *rules, u32 directory, u64 interface, u32 direction)
{
	const struct FilterDirectory *found = masked(rules, RULE_MASK, directory);

	OPAQUE(interface);
	return likely(directory) ? found->filters[interface % MAX_INTERFACES][direction & 1] : 0;
}

/* The verdict of the filter at an offset, or 0 for UNFILTERED. It changes nothing. */
INLINE u32 verdict_of(const void *rules, u32 filter_at, const struct Key *key)
{
	if (unlikely(filter_at <= UNFILTERED))
		return filter_at ? 0 : VERDICT_UNREADABLE;
	const struct Filter *filter = masked(rules, RULE_MASK, filter_at);
	u64 rule = (u32)classify(filter->classifiers[key->flags & KEY_IPV6], key, 0);

	if (unlikely(key->flags & KEY_HIDDEN) && rule >= filter->first_deep_rule)
		return VERDICT_UNREADABLE;
	return RULE_WORD(rules, filter_at + __builtin_offsetof(struct Filter, verdicts) + 4 * lesser(rule, filter->rules));
}

INLINE u32 action_of(u32 verdict)
{
	return verdict % (1 << VERDICT_METER_SHIFT);
}

/* Counts a packet for its verdict's rule. Gives 0 if it may go on, and else its outcome. */
OUT_OF_LINE int carry_out(u32 verdict, u32 length)
{
	u32 action = action_of(verdict);

	if (!action || action == VERDICT_UNREADABLE)
		return action ? DROP_FILTER_UNREADABLE : 0;
	if (!charge(verdict >> VERDICT_METER_SHIFT, length))
		return DROP_FILTER_LIMIT;
	if (action == VERDICT_DROP || action == VERDICT_REJECT)
		return action == VERDICT_DROP ? DROP_FILTER : DROP_FILTER_REJECT;
	return action == VERDICT_KERNEL ? TO_HOST : 0;
}

/* Whether a worker is to have a rejected packet, to answer it. A flood of them must not crowd out its other work. */
INLINE bool may_answer(const void *rules, u32 directory)
{
	const struct State *state = the_fib();
	const struct FilterDirectory *found = masked(rules, RULE_MASK, directory);

	return (READ(state->owner) & OWNER_MASK) && charge(found->reject_meter, 0);
}

INLINE bool selects(const void *rules, u32 filter_at, u32 list, const struct Key *key)
{
	u32 list_at = filter_at > UNFILTERED ? RULE_WORD(rules, filter_at + list) : 0;

	return list_at && verdict_of(rules, list_at, key) == VERDICT_KERNEL;
}

/* Whether a packet that passes an interface belongs with what the interface's `kernel` rules give to the kernel. */
INLINE bool follows_kernel_rule(const void *rules, u32 directory, u32 interface, u32 direction, const struct Key *key)
{
	return selects(rules, filter_of(rules, directory, interface, direction),
		       __builtin_offsetof(struct Filter, fragments), key) ||
	       selects(rules, filter_of(rules, directory, interface, !direction),
		       __builtin_offsetof(struct Filter, replies), key);
}

/* What is known of a frame's way in, as bit fields so that a function can return it. */
union arrival {
	u32 word;
	struct {
		/* 0 to go on, TO_HOST to go on and be the kernel's, and else the outcome. */
		u32 outcome : 8;
		u32 interface : 12;
		/* 0 for a frame that is not IP. */
		u32 ip_at : 8;
		u32 ipv6 : 1;
		/* Whether it is for the interface's own MAC and has no tag but the interface's, as a worker needs. */
		u32 ours : 1;
	};
};

/* The Ethernet type and the tag that may follow it, as they lie at `at`. Gives -1 if the frame ends first. */
INLINE long type_at(struct xdp_md *ctx, u64 at)
{
	void *frame = (void *)(long)ctx->data;
	u32 word;

	if (likely(frame + at + sizeof(word) <= (void *)(long)ctx->data_end))
		return *(u32 *)(frame + at);
	return bpf_xdp_load_bytes(ctx, at, &word, sizeof(word)) ? -1 : (long)word;
}

/*
 * Finds a frame's IP header, and the interface whose filter applies. The kernel may take a frame that is for another
 * MAC or has tags that we do not know, so such a frame has the filter of the nearest interface that we do know.
 */
OUT_OF_LINE int find_arrival(struct xdp_md *ctx, u32 port)
{
	struct State *state = the_fib();
	union arrival arrival = { .interface = port, .ours = 1 };
	void *frame = (void *)(long)ctx->data;
	u64 interface = port, mac = 0;
	bool below_vlans = 1;

	if (likely(frame + sizeof(mac) <= (void *)(long)ctx->data_end))
		mac = *(u64 *)frame;
	else
		bpf_xdp_load_bytes(ctx, 0, &mac, sizeof(mac));
	if (READ(interface_at(state, port)->flags) & INTERFACE_BOND_MEMBER)
		interface = READ(extension_of(state, port)->lower);
#pragma nounroll
	for (int tags = 0;; tags++) {
		const u64 at = ETHERNET_BYTES - 2 + tags * TAG_BYTES;
		long found = type_at(ctx, at);
		u16 type = found < 0 ? 0 : found;
		u64 vlan = NET16((u16)(found >> 16));

		if (type == NET16(TYPE_IPV4) || type == NET16(TYPE_IPV6)) {
			arrival.ip_at = at + 2;
			arrival.ipv6 = type == NET16(TYPE_IPV6);
			break;
		}
		if (type != NET16(TYPE_VLAN) && type != NET16(TYPE_SERVICE_VLAN))
			break;
		if (tags == MAX_TAGS) {
			arrival.outcome = DROP_FILTER_UNREADABLE;
			break;
		}
		OPAQUE(vlan);
		OPAQUE(interface);
		vlan %= VLAN_IDS;
		u32 known = vlan && type == NET16(TYPE_VLAN) ? READ(state->vlans[interface % MAX_PORTS][vlan]) : 0;

		if (tags || type != NET16(TYPE_VLAN) || (vlan && !known))
			arrival.ours = 0;
		/* The kernel removes any number of tags that carry only a priority. */
		if (below_vlans && known)
			interface = known;
		below_vlans &= !vlan;
	}
	if ((mac ^ READ(interface_at(state, interface)->identity)) & MAC_MASK) {
		u32 macvlan = mac & 1 ? 0 : find_macvlan(interface, mac & MAC_MASK);

		arrival.ours &= macvlan != 0;
		interface = macvlan ? macvlan - 1 : interface;
	}
	arrival.interface = interface;
	return arrival.word;
}

/* read_plain_key, for the packet at `ip_at` in the first buffer. */
INLINE bool read_plain_key_at(struct xdp_md *ctx, u64 ip_at, u32 ipv6, struct Key *key)
{
	OPAQUE(ip_at);
	void *ip = (void *)(long)ctx->data + ip_at % 64, *end = (void *)(long)ctx->data_end;

	return ipv6 ? ip + sizeof(struct ipv6) <= end && read_plain_key(key, 1, ip, end) :
		      ip + sizeof(struct ipv4) <= end && read_plain_key(key, 0, ip, end);
}

/* Fills the key of a packet that is in any buffers. Gives 0 if its IP header is cut short. */
INLINE bool read_any_key(struct xdp_md *ctx, u64 ip_at, u32 ipv6, struct Key *key)
{
	return read_plain_key_at(ctx, ip_at, ipv6, key) || read_key(ctx, ip_at, ipv6, key);
}

/* Carries out `filter-in` on any frame. Gives its `union arrival`. */
OUT_OF_LINE int filter_arrival(struct xdp_md *ctx, u32 port)
{
	union arrival arrival = { .word = find_arrival(ctx, port) };
	const void *rules = the_rules();
	struct Key *key = only_value(&keys);

	if (!key)
		return 0;
	u32 directory = filter_directory(rules), filter_at = filter_of(rules, directory, arrival.interface, FILTER_IN);

	if (filter_at == UNFILTERED)
		return 0;
	if (!arrival.ip_at)
		return arrival.word;
	u32 verdict = read_any_key(ctx, arrival.ip_at, arrival.ipv6, key) ? verdict_of(rules, filter_at, key) :
									    VERDICT_UNREADABLE;

	arrival.outcome = carry_out(verdict, key->length);
	if (arrival.outcome == DROP_FILTER_REJECT && arrival.ours && may_answer(rules, directory))
		arrival.outcome = PUNT_REJECTED;
	return arrival.word;
}

/* Tells the general path as much of a packet that `filter-in` has refused as it needs to count and trace it. */
INLINE u32 note_refusal(struct packet *packet, union arrival arrival)
{
	packet->interface = arrival.interface;
	packet->ip_at = arrival.ip_at;
	/* The verifier is spared the way of a packet that is forwarded. */
	return arrival.outcome > TO_HOST ? arrival.outcome : DROP_FILTER;
}

/* Lets `filter-out` see the DSCP that a packet will leave with. `mark` is that of a FlowRule, or 0. */
INLINE void mark_key(struct Key *key, u32 mark)
{
	if (unlikely(mark & FLOW_MARKS))
		key->marks = key->marks % (1 << MARKS_DSCP_SHIFT) | mark % FLOW_MARKS << MARKS_DSCP_SHIFT;
}

/* Carries out `filter-out` on a packet that this program can send. Gives 0 to send it, and else its outcome. */
OUT_OF_LINE int filter_departure(struct xdp_md *ctx, u32 ip_at, u32 ipv6, u32 egress, u32 mark)
{
	const void *rules = the_rules();
	struct Key *key = only_value(&keys);

	if (!key || !read_any_key(ctx, ip_at, ipv6, key))
		return DROP_FILTER_UNREADABLE;
	mark_key(key, mark);
	u32 directory = filter_directory(rules);
	u32 verdict = verdict_of(rules, filter_of(rules, directory, egress, FILTER_OUT), key);

	/* The worker counts it. */
	if (action_of(verdict) == VERDICT_REJECT && may_answer(rules, directory))
		return PUNT_REJECTED;
	return carry_out(verdict, key->length);
}

/* Stands for an egress when a packet is for the host or the kernel's own routes, and when nothing leads anywhere. */
enum { EGRESS_HOST = MAX_INTERFACES, EGRESS_NONE };

/* The interface that a packet's route leaves by. */
OUT_OF_LINE int find_egress_interface(struct xdp_md *ctx, u32 ip_at, u32 ipv6)
{
	struct State *state = the_fib();
	union ip_copy ip = {};
	u32 action, flow;

	if (!READ(state->root))
		return EGRESS_NONE;
	if (ipv6) {
		copy_ip(ctx, ip_at, 1, &ip);
		if (is_multicast_or_link_local(ip.ipv6.destination[0]))
			return EGRESS_HOST;
		action = route_of(READ(state->root), 6, ip.ipv6.destination[0], ip.ipv6.destination[1]);
		flow = ipv6_flow(state, &ip.ipv6, &ip + 1);
	} else {
		copy_ip(ctx, ip_at, 0, &ip);
		if (is_ipv4_martian(ip.ipv4.destination))
			return EGRESS_HOST;
		action = route_of(READ(state->root), 4, ip.ipv4.destination, 0);
		flow = ipv4_flow(state, &ip.ipv4, &ip + 1);
	}
	if (kind_of(action) == ACTION_MULTIPATH)
		action = within_mtu(choose_member(action, flow), 0);
	if (kind_of(action) == ACTION_ADJACENCY)
		return interface_of(READ(adjacency_at(state, action)->link));
	if (kind_of(action) == ACTION_ON_LINK)
		return action % MAX_INTERFACES;
	return action == ACTION_LOCAL || action == ACTION_KERNEL ? EGRESS_HOST : EGRESS_NONE;
}

/*
 * Passes to the kernel what a `kernel` rule of `filter-out` matches, and the fragments and replies of any such rule's
 * traffic. It comes before a worker could be given the packet. Gives 0 to go on, and else the packet's outcome.
 */
OUT_OF_LINE int hand_over(struct xdp_md *ctx, u32 ip_at, u32 ipv6, u32 ingress)
{
	const void *rules = the_rules();
	struct Key *key = only_value(&keys);
	u32 egress = find_egress_interface(ctx, ip_at, ipv6);

	if (!key || egress == EGRESS_HOST || !read_any_key(ctx, ip_at, ipv6, key))
		return 0;
	u32 directory = filter_directory(rules);
	bool follows = follows_kernel_rule(rules, directory, ingress, FILTER_IN, key);

	if (egress == EGRESS_NONE)
		return follows ? TO_HOST : 0;
	u32 verdict = verdict_of(rules, filter_of(rules, directory, egress, FILTER_OUT), key), action = action_of(verdict);

	/* No rule names a reply or a fragment, so it must pass `filter-out` first. Whoever would send it drops it. */
	if (action != VERDICT_KERNEL && (action == VERDICT_DROP || action == VERDICT_REJECT ||
					 !(follows || follows_kernel_rule(rules, directory, egress, FILTER_OUT, key))))
		return 0;
	return carry_out(verdict, key->length) ?: TO_HOST;
}

/*
 * Carries out `filter-out` on a frame that goes to the kernel only because the dataplane is dead, by the egress that
 * the FIB has for it. Gives TO_HOST, or the reason to drop it.
 */
INLINE u32 filter_orphan(struct xdp_md *ctx, u32 port)
{
	const void *rules = the_rules();

	if (!filter_directory(rules))
		return TO_HOST;
	union arrival arrival = { .word = find_arrival(ctx, port) };
	u32 egress = arrival.ip_at ? find_egress_interface(ctx, arrival.ip_at, arrival.ipv6) : EGRESS_HOST;
	u32 outcome = egress < MAX_INTERFACES ? filter_departure(ctx, arrival.ip_at, arrival.ipv6, egress, 0) : 0;

	return outcome == PUNT_REJECTED ? DROP_FILTER_REJECT : outcome ?: TO_HOST;
}
