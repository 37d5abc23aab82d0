/*
 * The XDP programs of `peregrine bench flood`. src/flood/generator.rs holds the same layout.
 *
 * A router drops a flood, so the flood cannot go round a loop by itself. A few ordinary packets do, and each one that
 * comes out of the router is sent in again behind several copies, which are turned into the flood's frames. The router
 * thus sets the pace: its ring never overflows, and all ends when the carriers are retired.
 */
#include "headers.h"

char _license[] SECTION("license") = "Dual MIT/GPL";

#define FRAMES 4096
#define FRAME_WORDS 12
/* The frames that each carrier becomes, itself included. */
#define COPIES 12
#define CARRIER_PORT 9
#define TO_EVERY_DEVICE (1 << 3)

struct frame {
	u64 words[FRAME_WORDS];
	/* How many zeros follow them. */
	u64 tail;
};

struct state {
	/* Written by the benchmark. */
	u64 running, frame_count;
	struct frame carrier, flood[FRAMES];
	/* Written by the programs, which run on one core. */
	u64 copies, flooded, retired;
};

SHARED(state, struct state);
/* Every entry is the router's link, with `shape` as its program. */
MAP(exits, MAP_DEVMAP, 4, 8, COPIES);

/* Multiplies the carriers that the router has forwarded. All else is for this host's own stack. */
SECTION("xdp") int multiply(struct xdp_md *context)
{
	void *frame = (void *)(long)context->data;
	const struct ipv4 *ip = frame + ETHERNET_BYTES;
	const u16 *ports = (const void *)(ip + 1);
	struct state *s = only_value(&state);

	if (!s || (void *)(ports + 2) > (void *)(long)context->data_end || *((u16 *)ip - 1) != NET16(TYPE_IPV4) ||
	    ip->version_length != 0x45 || ip->protocol != UDP || ports[1] != NET16(CARRIER_PORT))
		return XDP_PASS;
	if (READ(s->running))
		return bpf_redirect_map(&exits, 0, TO_EVERY_DEVICE);
	s->retired++;
	return XDP_DROP;
}

/* Makes the last copy of a carrier a fresh one, and the others the next frames of the flood. */
SECTION("xdp/devmap") int shape(struct xdp_md *context)
{
	u64 *words = (void *)(long)context->data;
	struct state *s = only_value(&state);

	if (!s || (void *)(words + FRAME_WORDS) > (void *)(long)context->data_end)
		return XDP_DROP;
	const struct frame *frame = &s->carrier;

	if (++s->copies % COPIES) {
		u64 number = s->flooded++ % s->frame_count;

		OPAQUE(number);
		frame = &s->flood[number % FRAMES];
	}
	for (int word = 0; word < FRAME_WORDS; word++)
		words[word] = frame->words[word];
	return frame->tail && bpf_xdp_adjust_tail(context, frame->tail) ? XDP_DROP : XDP_PASS;
}
