/*
 * Self-protection's limit on one class of packets. limit_punts.h and limit_host.h say which class a packet is in.
 *
 * A class's limit is one meter for the whole router, first come, first served. That alone would let a flood starve the
 * rest of its class. So a packet that is over the limit still passes if either of its two keys has sent little: each
 * key hashes to a share of a few packets a second. A flood that varies one key uses up all the shares of that key, and
 * leaves those of the other. Each port has shares of its own, so a flood that varies both hurts no other port.
 */
#pragma once

#include "fib.h"
#include "meter.h"
#include "pace.h"
#include "packet.h"
#include "packet_key.h"

SHARED(protection, struct Protection);
MAP(class_counts, MAP_PERCPU_ARRAY, 4, MAX_PORTS * CLASSES * 2 * 8, 1);

enum { NO_CLASS = CLASSES };

/* What is read of a packet that is being classified. It is too much for the stack, which the whole chain of calls shares. */
struct suspect {
	union ip_copy ip;
	struct Key key;
	/* The kernel's `struct bpf_sock_tuple`. */
	u32 tuple[9];
};
MAP(suspects, MAP_PERCPU_ARRAY, 4, sizeof(struct suspect), 1);

/* This CPU's room for a suspect, or null while the dataplane has not set the protection up. */
INLINE struct suspect *room_for_suspect(void)
{
	const struct Protection *shared = only_value(&protection);

	return shared && READ(shared->bgp_port) ? only_value(&suspects) : 0;
}

INLINE u64 address_key(u64 seed, struct address address)
{
	return mix(mix(seed, address.first), address.second);
}

/* Whether a class admits a packet that has these two keys. */
OUT_OF_LINE int is_admitted(u32 class, u32 port, u64 first_key, u64 second_key)
{
	struct Protection *shared = only_value(&protection);
	u64 number = class, ingress = port;

	OPAQUE(number);
	OPAQUE(ingress);
	if (!shared || number >= CLASSES)
		return 1;
	u64 interval = READ(shared->limits[number].share_interval);

	if (!interval || charge(READ(shared->limits[number].meter), 0))
		return 1;
	u64 (*shares)[SHARES] = shared->shares[ingress % MAX_PORTS][number];
	/* The hash changes every second, so a key does not stay in the share of a flood. */
	u64 now = bpf_ktime_get_coarse_ns(), seed = mix(READ(shared->seed), now >> 30), burst = SHARE_BURST * interval;

	return take_turn(&shares[0][mix(mix(seed, first_key), 0) % SHARES], now, interval, burst) ||
	       take_turn(&shares[1][mix(mix(seed, second_key), 1) % SHARES], now, interval, burst);
}

/* Counts a packet of a class, and gives `admitted` back. */
OUT_OF_LINE int count_in_class(u32 class, u32 port, u32 admitted)
{
	u64 (*counts)[CLASSES][2] = only_value(&class_counts), number = class, ingress = port;

	OPAQUE(number);
	OPAQUE(ingress);
	if (counts && number < CLASSES) {
		if (admitted)
			counts[ingress % MAX_PORTS][number][0]++;
		else
			counts[ingress % MAX_PORTS][number][1]++;
	}
	return admitted;
}

/* An IP packet's first key. A host's pings and its TCP stay apart from the rest, which is all that one host may claim. */
INLINE u64 sender_key(struct address source, u8 protocol)
{
	return address_key(protocol == TCP ? 1 : protocol == ICMP || protocol == ICMPV6 ? 2 : 0, source);
}
