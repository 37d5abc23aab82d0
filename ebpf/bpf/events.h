/* Showing frames to the dataplane. */
#pragma once

#include "headers.h"
#include "maps.h"

/* Copies up to SNAP_BYTES of the frame, and gives its whole length. */
INLINE u32 snap(struct xdp_md *ctx, void *to)
{
	u64 length = bpf_xdp_get_buff_len(ctx), last = length - 1;

	OPAQUE(last);
	if (last >= SNAP_BYTES)
		last = SNAP_BYTES - 1;
	OPAQUE(last);
	bpf_xdp_load_bytes(ctx, 0, to, last + 1);
	return length;
}

INLINE int copy_out(struct xdp_md *ctx, void *ring, u32 interface, u32 outcome, u32 adjacency)
{
	struct Event *event = bpf_ringbuf_reserve(ring, sizeof(*event), 0);

	if (!event)
		return 0;
	event->time = bpf_ktime_get_ns();
	event->interface = interface;
	event->outcome = outcome;
	event->adjacency = adjacency;
	event->length = snap(ctx, event->frame);
	bpf_ringbuf_submit(event, 0);
	return 1;
}

/* Copies ARP or neighbour discovery to the neighbour cache. */
OUT_OF_LINE int observe(struct xdp_md *ctx, u32 interface, u32 expected)
{
	/* A storm must leave room for the answers to our own questions. */
	if (!expected && bpf_ringbuf_query(&discovery, RING_BYTES_USED) > RING_BYTES / 2)
		return 0;
	return copy_out(ctx, &discovery, interface, COUNTER_TO_HOST, 0);
}

INLINE bool within(const struct TraceFilter *filter, u64 first, u64 second)
{
	return (first & filter->mask[0]) == filter->network[0] && (second & filter->mask[1]) == filter->network[1];
}

INLINE bool wanted(struct xdp_md *ctx, const struct TraceFilter *filter, u32 ip_at)
{
	struct ipv6 ipv6 = {};
	const struct ipv4 *ipv4 = (void *)&ipv6;
	u16 ports[2] = {};
	u32 protocol, header;

	bpf_xdp_load_bytes(ctx, ip_at, &ipv6, sizeof(*ipv4));
	if (ipv4->version_length >> 4 == 6) {
		bpf_xdp_load_bytes(ctx, ip_at, &ipv6, sizeof(ipv6));
		if (!within(filter, ipv6.source[0], ipv6.source[1]) &&
		    !within(filter, ipv6.destination[0], ipv6.destination[1]))
			return 0;
		protocol = ipv6.protocol;
		header = sizeof(ipv6);
	} else {
		if (!within(filter, ipv4->source, 0) && !within(filter, ipv4->destination, 0))
			return 0;
		protocol = ipv4->protocol;
		header = ipv4->version_length % 16 * 4;
	}
	if (filter->protocol && filter->protocol != protocol + 1)
		return 0;
	bpf_xdp_load_bytes(ctx, ip_at + header, ports, sizeof(ports));
	return !filter->port || filter->port == NET16(ports[0]) + 1 || filter->port == NET16(ports[1]) + 1;
}

/* Copies a packet to the trace, if it passes the filter. Gives 0 if it did but the ring was full. */
OUT_OF_LINE int trace(struct xdp_md *ctx, u32 ip_at, u32 interface, u32 outcome, u32 adjacency)
{
	const struct State *state = the_fib();
	u32 class = outcome < COUNTER_DROPS ? outcome : COUNTER_DROPS;

	if (!(READ(state->traced) >> class & 1) || !(READ(state->owner) & OWNER_MASK))
		return 1;
	if ((state->trace.interface && state->trace.interface != interface + 1) || !wanted(ctx, &state->trace, ip_at))
		return 1;
	return copy_out(ctx, &traces, interface, outcome, adjacency);
}
