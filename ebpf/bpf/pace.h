/* A rate limit of one word, for rates so low that the CPUs seldom write it at once. If they do, one packet more passes. */
#pragma once

#include "kernel.h"

/*
 * Whether a packet may pass, when one may in each `interval` and up to `burst` nanoseconds' worth at once. None may if
 * the interval is 0. `used_until` is the time up to which the allowance has been used.
 */
INLINE bool take_turn(u64 *used_until, u64 now, u64 interval, u64 burst)
{
	u64 used = READ(*used_until), next = (used > now ? used : now) + interval;

	if (!interval || next - now > burst)
		return 0;
	*used_until = next;
	return 1;
}
