/*
 * Self-protection for the kernel, the resolver and the control plane: limits, by class, ARP, neighbour discovery and
 * what is sent to the host. A configured neighbour's BGP and BFD are in no class, once its connection is open.
 */
#pragma once

#include "class_limit.h"

enum { BGP_PORT = 179, BFD_PORT = 3784, MULTIHOP_BFD_PORT = 4784 };
enum { TCP_SYN = 0x02, TCP_ACK = 0x10, SOCKET_ESTABLISHED = 1 };
enum { ARP_SENDER_AT = 14, ND_TARGET_AT = sizeof(struct ipv6) + 8 };

struct peer_key {
	u32 bits;
	u32 version;
	/* The index of the interface that a link-local neighbour is on, or 0. */
	u32 link;
	u32 address[4];
};

/* The configured neighbours, their ranges, the link-local addresses of unnumbered links, and trusted prefixes. */
struct {
	int (*type)[MAP_LPM_TRIE];
	int (*key_size)[sizeof(struct peer_key)];
	int (*value_size)[1];
	int (*max_entries)[MAX_PEERS];
	int (*map_flags)[NO_PREALLOCATION];
} peers SECTION(".maps");

/* Whether an address that was seen on an interface is a configured neighbour's. */
OUT_OF_LINE int is_peer(u32 interface, u32 ipv6, u64 first, u64 second)
{
	struct State *state = the_fib();
	struct peer_key key = { 8 * (sizeof(key) - 4), ipv6 ? 6 : 4, 0, { first, first >> 32, second, second >> 32 } };

	if (bpf_map_lookup_elem(&peers, &key))
		return 1;
	if (!ipv6 || !is_multicast_or_link_local(first))
		return 0;
	key.link = READ(interface_at(state, interface)->ifindex);
	return bpf_map_lookup_elem(&peers, &key) != 0;
}

/* What limit_discovery says of a frame. */
enum { OVER_LIMIT, FROM_ANYONE, FROM_KNOWN_HOST };

/* Judges an ARP frame, or with an ICMPv6 `type`, a frame of neighbour discovery. */
OUT_OF_LINE int limit_discovery(struct xdp_md *ctx, u32 ip_at, u32 interface, u32 type, u32 port)
{
	const struct Protection *shared = only_value(&protection);
	struct address sender = {};
	u64 mac = 0;

	if (!shared || !READ(shared->bgp_port))
		return FROM_KNOWN_HOST;
	bpf_xdp_load_bytes(ctx, 6, &mac, 6);
	if (type)
		bpf_xdp_load_bytes(ctx, ip_at + (type == NEIGHBOR_ADVERTISEMENT ? ND_TARGET_AT : 8), &sender, 16);
	else
		bpf_xdp_load_bytes(ctx, ip_at + ARP_SENDER_AT, &sender, 4);
	u64 hash = mix(address_key(READ(shared->seed), sender), interface);
	bool known = READ(shared->questions[hash % QUESTIONS]) == (hash >> 32 | 1) ||
		     is_peer(interface, type, sender.first, sender.second);
	u32 class = known ? CLASS_KNOWN_ARP : CLASS_ARP;

	if (!count_in_class(class, port, is_admitted(class, port, mac, hash)))
		return OVER_LIMIT;
	return known ? FROM_KNOWN_HOST : FROM_ANYONE;
}

/* The source (0) or the destination (1) in a key. */
INLINE struct address address_in(const struct Key *key, int side)
{
	return (struct address){ __builtin_bswap64(key->addresses[side][0]), __builtin_bswap64(key->addresses[side][1]) };
}

/* Whether the TCP segment that is this CPU's suspect belongs to one of the host's open connections. */
OUT_OF_LINE int is_of_open_connection(struct xdp_md *ctx)
{
	struct suspect *suspect = only_value(&suspects);

	if (!suspect)
		return 0;
	const struct Key *key = &suspect->key;
	const int words = key->flags & KEY_IPV6 ? 4 : 1;
	u32 *tuple = suspect->tuple;

#pragma unroll
	for (int side = 0; side < 2; side++) {
		struct address address = address_in(key, side);

		__builtin_memcpy(tuple + side * words, &address, sizeof(address));
	}
	tuple[2 * words] = NET16(key->source_port) | (u32)NET16(key->destination_port) << 16;
	struct bpf_sock *socket = bpf_sk_lookup_tcp(ctx, tuple, 8 * words + 4, -1, 0);

	if (!socket)
		return 0;
	u32 state = socket->state;

	bpf_sk_release(socket);
	return state == SOCKET_ESTABLISHED;
}

/* The class of the packet that is this CPU's suspect, which is being passed to the kernel. */
OUT_OF_LINE int class_for_host(struct xdp_md *ctx, u32 ip_at, u32 interface, u32 root)
{
	const struct Protection *shared = only_value(&protection);
	const struct suspect *suspect = only_value(&suspects);

	if (!shared || !suspect)
		return NO_CLASS;
	const struct Key *key = &suspect->key;
	struct address source = address_in(key, 0), to = address_in(key, 1);
	bool ipv6 = key->flags & KEY_IPV6;
	bool to_many = ipv6 ? (u8)to.first == 0xff : (to.first & 0xf0) == 224 || to.first == ~0u;

	/* The rest is transit that the kernel forwards. */
	if (!to_many && !(ipv6 && is_multicast_or_link_local(to.first)) &&
	    route_of(root, ipv6 ? 6 : 4, to.first, to.second) != ACTION_LOCAL)
		return NO_CLASS;
	u32 kind = key->kind & ~KIND_AUTHENTICATED, port = key->destination_port;
	bool bgp = kind & KIND_TCP_FLAGS && (port == READ(shared->bgp_port) || key->source_port == BGP_PORT);
	bool bfd = kind == (KIND_TRANSPORT | UDP) && (port == BFD_PORT || port == MULTIHOP_BFD_PORT);
	u8 hops = 255;

	/* Neighbour discovery that is behind an extension header, or has crossed a router. */
	if (ipv6 && kind == (KIND_TRANSPORT | ICMPV6) && key->source_port >> 8 >= ROUTER_SOLICITATION &&
	    key->source_port >> 8 <= REDIRECT)
		return CLASS_ARP;
	if (!bgp && !bfd)
		return to_many ? NO_CLASS : CLASS_HOST;
	/* Single-hop BFD that has crossed a router has a forged source (RFC 5881 section 5). */
	if (bfd && port == BFD_PORT)
		bpf_xdp_load_bytes(ctx, ip_at + (ipv6 ? 7 : 8), &hops, 1);
	if (hops != 255 || !is_peer(interface, ipv6, source.first, source.second))
		return CLASS_STRANGER;
	return bgp && (kind & (TCP_SYN | TCP_ACK)) == TCP_SYN ? CLASS_BGP_CONNECT : NO_CLASS;
}

/* The outcome of a packet that is on its way to the kernel. */
OUT_OF_LINE int limit_for_host(struct xdp_md *ctx, u32 ip_at, u32 interface, u32 root, u32 port)
{
	struct suspect *suspect = room_for_suspect();
	u16 type = 0;

	bpf_xdp_load_bytes(ctx, ip_at - sizeof(type), &type, sizeof(type));
	if (!suspect || (type != NET16(TYPE_IPV6) && type != NET16(TYPE_IPV4)) ||
	    !read_key(ctx, ip_at, type == NET16(TYPE_IPV6), &suspect->key))
		return TO_HOST;
	const struct Key *key = &suspect->key;
	u32 class = class_for_host(ctx, ip_at, interface, root), kind = key->kind;

	if (class == NO_CLASS)
		return TO_HOST;
	u64 sender = sender_key(address_in(key, 0), kind & KIND_TCP_FLAGS ? TCP : kind);
	u32 admitted = is_admitted(class, port, sender, address_key(key->destination_port, address_in(key, 1)));

	/* This keeps the operator's login, and a session whose neighbour the dataplane does not know of yet. */
	if (!admitted && (kind & (KIND_TCP_FLAGS | TCP_SYN)) == KIND_TCP_FLAGS)
		admitted = is_of_open_connection(ctx);
	return count_in_class(class, port, admitted) ? TO_HOST : DROP_PROTECTION_LIMIT;
}
