/* The program's maps. Of these, only `fib` outlives the program. */
#pragma once

#include "kernel.h"

#include "layout.h"

enum { RING_BYTES = 1 << 20, SCRATCH_BYTES = 1024 };

/* The loader supplies this map, with a value of the configured size. */
MAP(fib, MAP_ARRAY, 4, 8, 1);
MAP(counters, MAP_PERCPU_ARRAY, 4, MAX_PORTS * COUNTER_SLOTS * 8, 1);
MAP(egress, MAP_DEVMAP, 4, 8, MAX_PORTS);
MAP(sockets, MAP_XSKMAP, 4, 4, MAX_PORTS * MAX_QUEUES);
MAP(discovery, MAP_RINGBUF, 0, 0, RING_BYTES);
MAP(traces, MAP_RINGBUF, 0, 0, RING_BYTES);
/* Room for a copy of part of a frame. */
MAP(scratch, MAP_PERCPU_ARRAY, 4, SCRATCH_BYTES, 1);

/* The trie region's last offset, from which a flat node can still be read, since the notes follow. The loader sets it. */
const volatile u64 last_word = 0;
/* Where in the FIB its extension starts, in bytes. The loader sets it. */
const volatile u64 extension_at = 0;
