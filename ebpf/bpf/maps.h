/* The program's maps. Of these, only the FIB outlives the program. */
#pragma once

#include "kernel.h"

#include "layout.h"

enum { RING_BYTES = 1 << 20, SCRATCH_BYTES = 1024 };

INLINE struct State *the_fib(void)
{
	return LINKED(struct State *, fib);
}

MAP(counters, MAP_PERCPU_ARRAY, 4, MAX_PORTS * COUNTER_SLOTS * 8, 1);
MAP(egress, MAP_DEVMAP, 4, 8, MAX_PORTS);
MAP(sockets, MAP_XSKMAP, 4, 4, MAX_PORTS * MAX_QUEUES);
MAP(discovery, MAP_RINGBUF, 0, 0, RING_BYTES);
MAP(traces, MAP_RINGBUF, 0, 0, RING_BYTES);
/* Room for a copy of part of a frame. */
MAP(scratch, MAP_PERCPU_ARRAY, 4, SCRATCH_BYTES, 1);

/* The trie region's last offset, from which a flat node can still be read, since the notes follow. */
#define LAST_WORD LINKED(u64, last_word)
/* Where in the FIB its extension starts, in bytes. */
#define EXTENSION_AT LINKED(u64, extension_at)
