/*
 * A rule's counters and its rate limit. The dataplane's classifier/policer.rs is this file's twin.
 *
 * Each CPU counts in a lane of its own. A limit is one clock for the whole router, which runs ahead as the rate is
 * used. A lane takes its share in batches, so the clock is written a few thousand times a second at most, and a
 * packet that is over the limit only reads it.
 */
#pragma once

#include "maps.h"

/* The loader supplies this map: the meters, and then a lane of tallies for each worker and each CPU. */
MAP(meters, MAP_ARRAY, 4, 8, 1);
/* Which of its values is the first CPU's lane. */
#define FIRST_CPU_LANE LINKED(u64, first_cpu_lane)
/* The loader supplies this map too, with a `struct ShortCounts` for each CPU. */
MAP(short_counts, MAP_ARRAY, 4, 8, 1);

/* Counts a packet. Gives this CPU's tally of the meter. */
INLINE struct Tally *count_for(u64 meter, u32 bytes)
{
	u32 number = FIRST_CPU_LANE + bpf_get_smp_processor_id();
	struct Tally *lane = bpf_map_lookup_elem(&meters, &number);

	/* A CPU that was added since the map was made shares the first one's lane. */
	if (unlikely(!lane)) {
		number = FIRST_CPU_LANE;
		lane = bpf_map_lookup_elem(&meters, &number);
		if (!lane)
			return 0;
	}
	OPAQUE(meter);
	lane += meter % MAX_METERS;
	lane->packets++;
	lane->bytes += bytes;
	return lane;
}

/* Counts a packet, and gives whether it is within the meter's limit. With no limit, it is. */
OUT_OF_LINE int charge(u32 number, u32 bytes)
{
	struct Tally *tally = count_for(number, bytes);
	struct Meter *meter = only_value(&meters);
	u64 index = number;

	if (!tally || !meter)
		return 1;
	OPAQUE(index);
	meter += index % MAX_METERS;
	u64 cost = READ(meter->cost), credit = tally->credit, units = cost & METER_BYTES ? bytes : 1;

	if (!cost)
		return 1;
	if (credit >= units) {
		tally->credit = credit - units;
		return 1;
	}
	u64 now = bpf_ktime_get_coarse_ns(), spent_until = READ(meter->spent_until), burst = READ(meter->burst);

	if (spent_until > now) {
		tally->exceeded++;
		return 0;
	}
	/* If this fails, another CPU has just done the same. */
	if (spent_until + burst < now)
		__sync_val_compare_and_swap(&meter->spent_until, spent_until, now - burst);
	u64 batch = READ(meter->batch);

	__sync_fetch_and_add(&meter->spent_until, (units - credit + batch) * (cost & ~METER_BYTES) >> METER_COST_SHIFT);
	tally->credit = batch;
	return 1;
}

/* Counts a packet for a meter that has no limit. Gives 0, and counts nothing, on a CPU that is newer than the map. */
INLINE bool count_briefly(u64 meter, u32 bytes)
{
	u32 cpu = bpf_get_smp_processor_id();
	struct ShortCounts *own = bpf_map_lookup_elem(&short_counts, &cpu);

	TRY(own);
	OPAQUE(meter);
	meter %= MAX_METERS;
	u32 count = own->counts[meter] += (bytes << SHORT_BYTES_SHIFT) + 1;

	if (unlikely(count % SHORT_PERIOD == 0)) {
		u64 *total = own->totals[meter], packets = total[0] + SHORT_PERIOD;

		total[1] += (u32)(count - packets - (total[1] << SHORT_BYTES_SHIFT)) >> SHORT_BYTES_SHIFT;
		total[0] = packets;
	}
	return 1;
}
