/*
 * Random sampling of the packets that a port receives. The dataplane's sflow/sampler.rs is this file's twin.
 *
 * Each CPU notes at what count of the port's packets its next sample is due, so a packet that is not sampled costs a
 * comparison and no write. The fast path leaves the one that is due to the general path, which knows any outcome.
 */
#pragma once

#include "events.h"
#include "fib.h"
#include "pace.h"
#include "packet.h"

enum { SAMPLE_RING_BYTES = 4 << 20 };
enum { SECOND = 1000000000 };

MAP(samples, MAP_RINGBUF, 0, 0, SAMPLE_RING_BYTES);
SHARED(sampling, struct Sampling);

/*
 * Whether the packet that follows `seen` others on a port must go to sample_packet. That is also so if the next sample
 * is overdue or too far off, as it is when sampling has just begun or its rate has risen.
 */
INLINE bool is_sample_due(const struct State *state, const u64 *counters, u64 port, u64 seen)
{
	u64 between = counters[COUNTER_NEXT_SAMPLE] - seen - 1;

	return between / 2 >= READ(extension_of(state, port)->sample_one_in);
}

INLINE void copy_sample(struct xdp_md *ctx, u64 source, u32 one_in, u32 pool, u32 interface, u32 outcome, u32 adjacency)
{
	struct Sample *sample = bpf_ringbuf_reserve(&samples, sizeof(*sample), 0);

	if (!sample) {
		struct Sampling *shared = only_value(&sampling);

		OPAQUE(source);
		if (shared && source < SAMPLE_SOURCES) {
			__sync_fetch_and_add(&shared->lost[source].samples, 1);
			__sync_fetch_and_add(&shared->lost[source].pool, pool);
		}
		return;
	}
	sample->source = source;
	sample->one_in = one_in;
	sample->pool = pool;
	sample->interface = interface;
	sample->outcome = outcome;
	sample->adjacency = adjacency;
	sample->egress = 0;
	sample->length = snap(ctx, sample->frame);
	/* The exporter polls, because to wake it would cost more than all the rest. */
	bpf_ringbuf_submit(sample, RING_NO_WAKEUP);
}

/*
 * Samples a packet that is_sample_due chose and that has been counted since, and draws the next. A packet for a worker
 * is not sampled here: the worker gives it its chance, and knows what becomes of it.
 */
OUT_OF_LINE int sample_packet(struct xdp_md *ctx, u32 port, u32 interface, u32 outcome, u32 adjacency)
{
	const struct State *state = the_fib();
	u64 (*count)[COUNTER_SLOTS] = only_value(&counters), number = port;

	if (!count)
		return 0;
	OPAQUE(number);
	u64 *in = count[number % MAX_PORTS];
	u32 one_in = READ(extension_of(state, number)->sample_one_in), pool = in[COUNTER_SAMPLE_POOL];

	if (!one_in)
		return 0;
	bool chosen = pool && in[COUNTER_NEXT_SAMPLE] + 1 == in[COUNTER_RX_PACKETS];

	if (!chosen) {
		pool = one_in;
		chosen = bpf_get_prandom_u32() % one_in == 0;
	}
	/* The gap is drawn evenly from 1 to 2 * one_in - 1, so that no pattern in the traffic can fall into step with it. */
	u64 skipped = (u64)bpf_get_prandom_u32() * (2 * one_in - 1) >> 32;

	in[COUNTER_NEXT_SAMPLE] = in[COUNTER_RX_PACKETS] + skipped;
	in[COUNTER_SAMPLE_POOL] = skipped + 1;
	if (chosen && outcome != PUNT)
		copy_sample(ctx, port, one_in, pool, interface, outcome, adjacency);
	return 0;
}

/* Gives a packet that the general path has counted as received its chance. The frame must still be as it came. */
INLINE void offer_sample(struct xdp_md *ctx, const struct State *state, const u64 *counters, u64 port,
			 const struct packet *packet, u32 outcome)
{
	if (READ(state->interfaces[port].flags) & INTERFACE_SAMPLED &&
	    unlikely(is_sample_due(state, counters, port, counters[COUNTER_RX_PACKETS] - 1)))
		sample_packet(ctx, port, packet->interface, outcome, outcome == FORWARD ? packet->adjacency : 0);
}

/* FlowSpec's sample action, for a frame that is still as it came. `outcome` is 0 if the packet goes on. */
OUT_OF_LINE int sample_for_rule(struct xdp_md *ctx, u32 interface, u32 outcome)
{
	struct Sampling *shared = only_value(&sampling);

	if (shared && take_turn(&shared->rule_used_until, bpf_ktime_get_coarse_ns(), READ(shared->rule_interval), SECOND))
		copy_sample(ctx, RULE_SOURCE, 1, 1, interface, outcome, 0);
	return 0;
}
