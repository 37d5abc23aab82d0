/*
 * The quick way to the first rule that matches a whole TCP or UDP packet. The Rust module `layout::tuples` describes
 * the memory. Where it gives no answer, classifier.h does.
 *
 * Which candidate matches cannot be predicted, so all of a bucket's are compared, with no branch on the result. The
 * reads of one then need not wait for those of the one before.
 */
#pragma once

#include "classifier.h"
#include "fib.h"

/* The head of a candidate that leaves a packet to the bit vectors. */
enum { UNSURE = CANDIDATE_UNSURE << CANDIDATE_ACTION_SHIFT };

/* What is searched for, in the host's byte order. The compiler keeps what it needs of this in registers. */
struct probe {
	u64 addresses[4], service;
	/* Its bit among those that a service may refuse. */
	u64 kind;
};

INLINE u64 address_words(const bool ipv6)
{
	return ipv6 ? 4 : 1;
}

/* Gives 0 unless the packet is TCP or UDP, is no fragment, and has its whole header. It must have no IPv4 options. */
INLINE bool read_probe(struct probe *probe, const bool ipv6, const void *ip, const void *end)
{
	const u32 header = ipv6 ? sizeof(struct ipv6) : sizeof(struct ipv4);
	const u8 *segment = ip + header;

	TRY(ip + sizeof(struct ipv6) <= end && (ipv6 || !is_fragment(ip)));
	const u8 protocol = ipv6 ? ((struct ipv6 *)ip)->protocol : ((struct ipv4 *)ip)->protocol;
	u64 length = ipv6 ? header + NET16(((struct ipv6 *)ip)->payload) : NET16(((struct ipv4 *)ip)->length);

	if (protocol == UDP) {
		TRY(length >= header + SHORT_HEADER_BYTES && (!ipv6 || (void *)segment + SHORT_HEADER_BYTES <= end));
		probe->kind = SERVICE_UDP;
	} else {
		TRY(protocol == TCP && length >= header + TCP_HEADER_BYTES);
		TRY(!ipv6 || (void *)segment + TCP_HEADER_BYTES <= end);
		probe->kind = 1ull << (segment[TCP_FLAGS_END - 1] & SERVICE_TCP_FLAGS);
	}
	u64 ports = COPY((u64)__builtin_bswap32(*(const u32 *)segment));

	probe->service = COPY(COPY(ports >> 16) << SERVICE_LANE_BITS | (u16)ports) << SERVICE_LANE_BITS | length;
	const u64 *addresses = ipv6 ? (const void *)((struct ipv6 *)ip)->source : &((struct ipv4 *)ip)->source;

	for (int word = 0; word < address_words(ipv6); word++)
		probe->addresses[word] = __builtin_bswap64(addresses[word]);
	return 1;
}

/* The number of the first candidate in the probe's bucket, and above it that of the next bucket's first. */
INLINE u32 bucket_of(const void *buckets, u64 mask, const struct Tuple *tuple, const bool ipv6, const struct probe *probe)
{
	u64 hash = probe->service & tuple->service;

	for (int word = 0; word < address_words(ipv6); word++)
		hash = (hash + (probe->addresses[word] & tuple->addresses[word])) * HASH_MULTIPLIER;
	return *(const u32 *)(buckets + (hash >> 48 & mask));
}

/* 0 if the probe matches a candidate. */
INLINE u64 mismatch(const void *classifier, const struct Service *services, const u64 *candidate, const bool ipv6,
		    const struct probe *probe)
{
	_Static_assert(CANDIDATE_SERVICE_SHIFT == 16, "");
	const u64 *masks = classifier + ((const u16 *)candidate)[0];
	const struct Service *service = &services[COPY((u64)((const u16 *)candidate)[1]) % MAX_SERVICES];
	u64 wrong = ((probe->service - service->least) | (service->most - probe->service)) & SERVICE_BORROWS;

	wrong |= service->refused & probe->kind;
	for (int word = 0; word < address_words(ipv6); word++)
		wrong |= (probe->addresses[word] & masks[word]) ^ candidate[1 + word];
	return wrong;
}

/* The head of the candidate that wins. */
INLINE u64 search_tuples(struct xdp_md *ctx, u64 ip_at, u32 classifier, const bool ipv6)
{
	struct probe probe;

	if (unlikely(!read_probe(&probe, ipv6, (void *)(long)ctx->data + ip_at, (void *)(long)ctx->data_end)))
		return UNSURE;
	const struct ClassifierHead *head = masked(the_rules(), RULE_MASK, classifier);
	const struct TupleSpace *space = (const void *)(head + 1);
	const struct Service *services = masked(the_rules(), RULE_MASK, space->services);
	const u64 words = 1 + address_words(ipv6), tuples = head->tuples;
	const void *all_buckets = masked(the_rules(), RULE_MASK, space->buckets);
	const u64 bucket_mask = space->bucket_mask;
	volatile u32 buckets[MAX_TUPLES];

	/* All the buckets are read first, so that the waits for them overlap. */
#pragma unroll
	for (int tuple = 0; tuple < MAX_TUPLES; tuple++) {
		buckets[tuple] = bucket_of(all_buckets, bucket_mask, &space->tuples[tuple], ipv6, &probe);
		if (COPY(tuples) <= tuple + 1)
			break;
	}
	u64 best = space->otherwise;

#pragma unroll
	for (int tuple = 0; tuple < MAX_TUPLES; tuple++) {
		u64 bucket = buckets[tuple], first = (u16)bucket, left = ((bucket >> 16) - first) & MAX_BUCKET;
		const u64 *candidate = masked(the_rules(), RULE_MASK, space->candidates + first * words * 8);

#pragma nounroll
		for (; left; left--, candidate += words) {
			u64 wrong = mismatch(head, services, candidate, ipv6, &probe), over = *candidate - best;

			/* The top bit is set if this head is lower and nothing is wrong. */
			best += over & COPY((long long)(over & ~(wrong | -wrong)) >> 63);
		}
		if (READ(head->tuples) <= tuple + 1)
			break;
	}
	return best;
}

OUT_OF_LINE u64 search_ipv4_tuples(struct xdp_md *ctx, u32 ip_at, u32 classifier)
{
	return search_tuples(ctx, COPY((u64)ip_at) % 32, classifier, 0);
}

OUT_OF_LINE u64 search_ipv6_tuples(struct xdp_md *ctx, u32 ip_at, u32 classifier)
{
	return search_tuples(ctx, COPY((u64)ip_at) % 32, classifier, 1);
}

/*
 * The head of the candidate that a packet matches, which has no IPv4 options. It is UNSURE with no tuple space. A search
 * that is `inlined` saves a call, and costs the verifier time.
 */
INLINE u64 find_candidate(struct xdp_md *ctx, u32 ip_at, const bool ipv6, u32 classifier, const bool inlined)
{
	if (!((const struct ClassifierHead *)masked(the_rules(), RULE_MASK, classifier))->tuples)
		return UNSURE;
	if (inlined)
		return search_tuples(ctx, ip_at, classifier, ipv6);
	return ipv6 ? search_ipv6_tuples(ctx, ip_at, classifier) : search_ipv4_tuples(ctx, ip_at, classifier);
}

INLINE u32 action_in(u64 head)
{
	return head >> CANDIDATE_ACTION_SHIFT & CANDIDATE_UNSURE;
}

INLINE u32 meter_in(u64 head)
{
	return (u16)(head >> CANDIDATE_METER_SHIFT);
}

INLINE u32 rule_in(u64 head)
{
	return (u16)(head >> CANDIDATE_RULE_SHIFT);
}
