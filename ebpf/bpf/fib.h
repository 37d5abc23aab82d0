/* Reading the FIB. The Rust module `layout` describes its memory, and the dataplane's fib::Generation is this file's twin. */
#pragma once

#include "trie.h"

/* False only if the action for an address is surely not to pass it to the kernel. */
INLINE bool may_be_the_kernels(const struct State *state, u64 root, bool ipv6, struct address to)
{
	u64 filter = WORDS_AT(state, root, LAST_WORD, 1)[ROOT_KERNEL_FILTER], bit = ipv6 << 16 | NET16(to.first);

	return !filter || *WORDS_AT(state, filter + bit / 32, LAST_WORD, 1) >> bit % 32 & 1;
}

INLINE u32 kind_of(u32 action)
{
	return action & ~ACTION_ARGUMENT;
}

INLINE u64 mix(u64 hash, u64 word)
{
	hash = (hash ^ word) * HASH_MULTIPLIER;
	return hash ^ hash >> 32;
}

INLINE struct Adjacency *adjacency_at(struct State *state, u64 number)
{
	OPAQUE(number);
	return &state->adjacencies[number % MAX_ADJACENCIES];
}

INLINE struct Interface *interface_at(struct State *state, u64 number)
{
	OPAQUE(number);
	return &state->interfaces[number % MAX_INTERFACES];
}

/* The interface in an adjacency's link word. */
INLINE u32 interface_of(u64 link)
{
	return (link >> 48) % MAX_INTERFACES;
}

/* The VLAN id in an interface's identity word, or 0. */
INLINE u32 vlan_of(u64 identity)
{
	return identity >> 48;
}

/* False for nearly every IPv4 address that is not the host's. */
INLINE bool may_be_local(const struct State *state, u32 address)
{
	return state->local_filter[(u64)address * HASH_MULTIPLIER >> (64 - LOCAL_FILTER_BITS)];
}

/* The action of the member that takes a flow (the hash-threshold method of RFC 2992). */
OUT_OF_LINE int choose_member(u32 action, u32 hash)
{
	const struct State *state = the_fib();
	u64 offset = (action & ACTION_ARGUMENT) + 1;

	for (int member = 0; member < MAX_MEMBERS; member++, offset += 2) {
		const u32 *pair = WORDS_AT(state, offset, LAST_WORD, ACTION_NO_ROUTE);

		if (hash <= pair[0])
			return pair[1];
	}
	return ACTION_NO_ROUTE;
}

/* choose_member, with no call and no branch on the hash for a list of two. No branch predictor can guess a hash. */
INLINE u32 choose_member_inline(const struct State *state, u32 action, u32 hash)
{
	const u32 *list = WORDS_AT(state, (u64)(action & ACTION_ARGUMENT), LAST_WORD, ACTION_NO_ROUTE);

	if (unlikely(list[0] != 2))
		return choose_member(action, hash);
	u64 second = (u64)list[1] - hash;

	OPAQUE(second);
	return list[2 + 2 * (second >> 63)];
}

/* The next hop of a route that has an MTU, if a packet of this length fits. Else an action that is punted. */
OUT_OF_LINE int next_hop_if_fits(u32 action, u32 length)
{
	const struct State *state = the_fib();
	const u32 *limit = WORDS_AT(state, (u64)(action & ACTION_ARGUMENT), LAST_WORD, ACTION_UNREACHABLE);

	return length <= limit[0] ? limit[1] : ACTION_UNREACHABLE;
}

/* A multipath list's member as a plain next hop, for a packet of this length. */
INLINE u32 within_mtu(u32 member, u32 length)
{
	return unlikely(kind_of(member) == ACTION_LIMITED) ? next_hop_if_fits(member, length) : member;
}

/* The adjacency of a destination on a connected network, or 0. */
OUT_OF_LINE int find_neighbor(u32 interface, u32 version, u64 first, u64 second)
{
	struct State *state = the_fib();
	u64 hash = mix(mix(mix(state->neighbor_seed, first), second), interface);
	const u16 *bucket = state->neighbors[hash % NEIGHBOR_BUCKETS];

#pragma unroll
	for (int way = 0; way < BUCKET_WAYS; way++) {
		u32 number = READ(bucket[way]);
		struct Adjacency *adjacency = adjacency_at(state, number);

		if (adjacency->address[0] == first && adjacency->address[1] == second &&
		    adjacency->version == version && interface_of(READ(adjacency->link)) == interface) {
			/* Tested first, so that cores do not fight over the cache line. */
			if (!READ(adjacency->used))
				adjacency->used = 1;
			return number;
		}
	}
	return 0;
}

INLINE const struct Extension *extension(const struct State *state)
{
	return (const void *)state + EXTENSION_AT;
}

INLINE const struct InterfaceExtension *extension_of(const struct State *state, u64 interface)
{
	OPAQUE(interface);
	return &extension(state)->interfaces[interface % MAX_INTERFACES];
}

/* Whether this CPU can redirect to a port that has INTERFACE_FEW_QUEUES. */
OUT_OF_LINE int cpu_has_queue(u32 port)
{
	const struct State *state = the_fib();

	return bpf_get_smp_processor_id() < READ(extension_of(state, port)->redirect_cpus);
}
