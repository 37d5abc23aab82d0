/*
 * The XDP programs of `peregrine bench forward`: the tester that closes the loop, and two forwarders to compare with.
 * src/forward/programs.rs holds the same layouts, and checks their sizes when it loads this object.
 */
#include "headers.h"

char _license[] SECTION("license") = "Dual MIT/GPL";

#define DESTINATIONS (1 << 18)
#define SAMPLES (1 << 16)
#define TTL 64
/* In the edge cases, the packets to this UDP port reach the router with so many bytes of padding. */
#define PADDED_PORT 10
#define PADDING 6
#define MMAPABLE (1 << 10)

/* Held as words, because BPF would copy an array of bytes one by one. */
struct macs {
	u64 first;
	u32 rest;
} __attribute__((packed, aligned(4)));

struct ethernet {
	union {
		u8 destination[6];
		struct macs macs;
	};
	u16 type;
} __attribute__((packed, aligned(2)));

struct bpf_fib_lookup {
	u8 family, protocol;
	u16 ports[2];
	u16 length;
	u32 ifindex;
	u32 class;
	u32 source[4], destination[4];
	u32 table;
	u8 source_mac[6], destination_mac[6];
};

static long (*const bpf_fib_lookup)(void *context, struct bpf_fib_lookup *query, int size, u32 flags) = (void *)69;

struct state {
	/* Written by the benchmark. */
	u32 running, timing, arriving_ttl, next_hop_mask, destination_mask;
	struct macs to_router, to_tester;
	u8 apart[20];
	/* Written by the tester, which runs on one core. */
	u64 forwarded, wrong, retired;
	/* Kept only while `timing`: when the last packet left, and when one first came by another next hop. */
	u64 sent_at, last_hop, moved_at;
	u32 round_trips[SAMPLES];
	/* Written by the benchmark. */
	u32 ipv4[DESTINATIONS];
	u64 ipv6[DESTINATIONS][2];
	struct edge {
		/* Written by the benchmark: the VLAN ids on the way to the router and from it, or 0 for no tags. */
		u32 vlan_in, vlan_out;
		u8 apart[56];
		/* Written by the tester: how many packets came by the second of their route's next hops. */
		u64 by_twin;
		u8 also_apart[56];
		/* The sources. Written by the benchmark. */
		u32 ipv4[DESTINATIONS];
		u64 ipv6[DESTINATIONS][2];
	} edge;
	/* Written by the benchmark: whether an IPv4 packet also gets the next of those sources, and of these ports. */
	u64 whole_flows;
	u32 ports[DESTINATIONS];
};

struct {
	int (*type)[MAP_ARRAY];
	int (*key_size)[4];
	int (*value_size)[sizeof(struct state)];
	int (*max_entries)[1];
	int (*map_flags)[MMAPABLE];
} state SECTION(".maps");
MAP(tester_exit, MAP_DEVMAP, 4, 8, 1);
MAP(router_exit, MAP_DEVMAP, 4, 8, 1);

INLINE struct state *the_state(void)
{
	u32 zero = 0;
	return bpf_map_lookup_elem(&state, &zero);
}

INLINE u16 header_sum(const struct ipv4 *ip)
{
	const u32 *words = (const u32 *)ip;
	u64 wide = (u64)words[0] + words[1] + words[2] + words[3] + words[4];
	u32 sum = (wide & 0xffff) + (wide >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

/* Finds the headers of a UDP packet, which only the tester sends on these links. Other frames pass. */
#define PARSE(context)                                                                      \
	struct ethernet *ethernet = (void *)(long)context->data;                            \
	void *end = (void *)(long)context->data_end;                                        \
	struct ipv4 *ip4 = (void *)(ethernet + 1);                                          \
	struct ipv6 *ip6 = (void *)(ethernet + 1);                                          \
	if ((void *)(ip6 + 1) > end)                                                        \
		return XDP_PASS;                                                            \
	int is_ipv4 = ethernet->type == NET16(TYPE_IPV4) && ip4->protocol == UDP;           \
	if (!is_ipv4 && (ethernet->type != NET16(TYPE_IPV6) || ip6->protocol != UDP))       \
		return XDP_PASS

/* Checks a forwarded packet, counts it, gives it the next destination and sends it round again. */
SECTION("xdp") int tester(struct xdp_md *context)
{
	PARSE(context);
	struct state *s = the_state();
	if (!s)
		return XDP_DROP;

	/* The low bits of each destination equal those of its right next hop's MAC. */
	u8 last = is_ipv4 ? ((u8 *)&ip4->destination)[3] : ((u8 *)ip6->destination)[15];
	u8 ttl = is_ipv4 ? ip4->ttl : ip6->hop_limit;
	if (ttl != s->arriving_ttl || (last ^ ethernet->destination[5]) & s->next_hop_mask ||
	    (is_ipv4 && header_sum(ip4) != 0xffff)) {
		s->wrong++;
		return XDP_DROP;
	}
	if (!s->running) {
		s->retired++;
		return XDP_DROP;
	}

	u64 number = s->forwarded++;
	if (s->timing) {
		u64 now = bpf_ktime_get_ns();
		s->round_trips[number % SAMPLES] = now - s->sent_at;
		s->sent_at = now;
		if (s->last_hop != ethernet->destination[5]) {
			s->last_hop = ethernet->destination[5];
			s->moved_at = now;
		}
	}
	number &= s->destination_mask;
	if (is_ipv4) {
		if (s->whole_flows) {
			ip4->source = s->edge.ipv4[number % DESTINATIONS];
			*(u32 *)(ip4 + 1) = s->ports[number % DESTINATIONS];
		}
		ip4->destination = s->ipv4[number % DESTINATIONS];
		ip4->ttl = TTL;
		ip4->checksum = 0;
		ip4->checksum = ~header_sum(ip4);
	} else {
		ip6->destination[0] = s->ipv6[number % DESTINATIONS][0];
		ip6->destination[1] = s->ipv6[number % DESTINATIONS][1];
		ip6->hop_limit = TTL;
	}
	ethernet->macs = s->to_router;
	return bpf_redirect_map(&tester_exit, 0, 0);
}

/* The ceiling: all that forwarding needs except a decision. */
SECTION("xdp") int no_lookup(struct xdp_md *context)
{
	PARSE(context);
	struct state *s = the_state();
	if (!s)
		return XDP_DROP;
	if (is_ipv4)
		decrement_ttl(ip4);
	else
		ip6->hop_limit--;
	ethernet->macs = s->to_tester;
	return bpf_redirect_map(&router_exit, 0, 0);
}

/* PARSE, for the edge cases. `length` is that of the frame without its padding. */
#define PARSE_EDGE(context, tagged)                                                         \
	struct ethernet *ethernet = (void *)(long)context->data;                            \
	void *end = (void *)(long)context->data_end;                                        \
	u16 *tag = (void *)(ethernet + 1), *ip = tagged ? tag + 2 : tag;                    \
	struct ipv4 *ip4 = (void *)ip;                                                      \
	struct ipv6 *ip6 = (void *)ip;                                                      \
	if ((void *)(ip6 + 1) > end || (tagged && ethernet->type != NET16(TYPE_VLAN)))      \
		return XDP_PASS;                                                            \
	int is_ipv4 = ip[-1] == NET16(TYPE_IPV4) && ip4->protocol == UDP;                   \
	if (!is_ipv4 && (ip[-1] != NET16(TYPE_IPV6) || ip6->protocol != UDP))               \
		return XDP_PASS;                                                            \
	long length = (void *)ip - (void *)ethernet + (is_ipv4 ? NET16(ip4->length) : sizeof(*ip6) + NET16(ip6->payload))

INLINE int test_edge(struct xdp_md *context, struct state *s, const bool tagged)
{
	PARSE_EDGE(context, tagged);
	u16 *ports = is_ipv4 ? (void *)(ip4 + 1) : (void *)(ip6 + 1);
	u8 last = is_ipv4 ? ((u8 *)&ip4->destination)[3] : ((u8 *)ip6->destination)[15];
	u8 ttl = is_ipv4 ? ip4->ttl : ip6->hop_limit;

	if ((void *)(ports + 2) > end || end - (void *)ethernet != length || (tagged && *tag != NET16(s->edge.vlan_out)) ||
	    ttl != s->arriving_ttl || (last ^ ethernet->destination[5]) & s->next_hop_mask ||
	    (is_ipv4 && header_sum(ip4) != 0xffff)) {
		s->wrong++;
		return XDP_DROP;
	}
	if (!s->running) {
		s->retired++;
		return XDP_DROP;
	}
	bool padded = ports[1] == NET16(PADDED_PORT);
	u64 number = s->forwarded++ % DESTINATIONS;

	s->edge.by_twin += ethernet->destination[5] >> 4 & 1;
	if (is_ipv4) {
		ip4->source = s->edge.ipv4[number];
		ip4->destination = s->ipv4[number];
		ip4->ttl = TTL;
		ip4->checksum = 0;
		ip4->checksum = ~header_sum(ip4);
	} else {
		for (int half = 0; half < 2; half++) {
			ip6->source[half] = s->edge.ipv6[number][half];
			ip6->destination[half] = s->ipv6[number][half];
		}
		ip6->hop_limit = TTL;
	}
	ethernet->macs = s->to_router;
	if (tagged)
		*tag = NET16(s->edge.vlan_in);
	if (padded && bpf_xdp_adjust_tail(context, PADDING)) {
		s->wrong++;
		return XDP_DROP;
	}
	return bpf_redirect_map(&tester_exit, 0, 0);
}

/* The tester of the edge cases. It also checks the tag and that the padding is gone, and gives a new source. */
SECTION("xdp") int edge_tester(struct xdp_md *context)
{
	struct state *s = the_state();
	if (!s)
		return XDP_DROP;
	return s->edge.vlan_in ? test_edge(context, s, 1) : test_edge(context, s, 0);
}

/* The ceiling of the edge cases. It makes the changes that the tester demands of any forwarder, and no decision. */
SECTION("xdp") int edge_no_lookup(struct xdp_md *context)
{
	PARSE_EDGE(context, 1);
	struct state *s = the_state();
	if (!s)
		return XDP_DROP;
	if (is_ipv4)
		decrement_ttl(ip4);
	else
		ip6->hop_limit--;
	ethernet->macs = s->to_tester;
	*tag = NET16(s->edge.vlan_out);
	if (end - (void *)ethernet != length)
		bpf_xdp_adjust_tail(context, length - (end - (void *)ethernet));
	return bpf_redirect_map(&router_exit, 0, 0);
}

/* The usual way to route in XDP: ask the kernel's own table. */
SECTION("xdp") int fib_lookup(struct xdp_md *context)
{
	PARSE(context);
	struct bpf_fib_lookup query __attribute__((aligned(8))) = { .protocol = UDP, .ifindex = context->ingress_ifindex };
	if (is_ipv4) {
		query.family = 2;
		query.length = NET16(ip4->length);
		query.source[0] = ip4->source;
		query.destination[0] = ip4->destination;
	} else {
		query.family = 10;
		query.length = NET16(ip6->payload);
		for (int half = 0; half < 2; half++) {
			((u64 *)query.source)[half] = ip6->source[half];
			((u64 *)query.destination)[half] = ip6->destination[half];
		}
	}
	/* Passing it instead would let the kernel forward it, and hide a fault. */
	if ((is_ipv4 ? ip4->ttl : ip6->hop_limit) <= 1 || bpf_fib_lookup(context, &query, sizeof(query), 0) != 0)
		return XDP_DROP;

	if (is_ipv4)
		decrement_ttl(ip4);
	else
		ip6->hop_limit--;
	for (int i = 0; i < 3; i++) {
		((u16 *)ethernet)[i] = ((u16 *)query.destination_mac)[i];
		((u16 *)ethernet)[i + 3] = ((u16 *)query.source_mac)[i];
	}
	return bpf_redirect_map(&router_exit, 0, 0);
}
