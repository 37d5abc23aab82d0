/*
 * Replies to the host's own DHCP client. A server may send an offer to the address that it offers, which the host
 * does not have yet (RFC 2131 section 4.1). Such a reply differs from one in transit by the client's MAC inside it.
 */
#pragma once

#include "headers.h"

enum { DHCP_SERVER = 67, DHCP_CLIENT = 68, CLIENT_MAC_AT = sizeof(struct ipv4) + 8 + 28 };

INLINE bool is_dhcp_reply(const struct ipv4 *ip, const void *end)
{
	const u32 *ports = (const void *)(ip + 1);

	return (const void *)(ports + 1) <= end && unlikely(*ports == (NET16(DHCP_SERVER) | NET16(DHCP_CLIENT) << 16)) &&
	       ip->protocol == UDP && ip->version_length == 0x45 && !is_fragment(ip);
}

/* Whether a reply's client has the MAC that the frame was sent to. */
OUT_OF_LINE int is_for_our_client(struct xdp_md *ctx, u32 ip_at)
{
	u64 addressee = 0, client = 0;

	bpf_xdp_load_bytes(ctx, 0, &addressee, 6);
	return !bpf_xdp_load_bytes(ctx, ip_at + CLIENT_MAC_AT, &client, 6) && client == addressee;
}
