/* Counting the redirects that fail after the XDP program has returned, from the kernel's tracepoints. */
#include "kernel.h"

#include "layout.h"

char program_license[] SECTION("license") = "Dual MIT/GPL";

MAP(fib, MAP_ARRAY, 4, 8, 1);
MAP(failures, MAP_PERCPU_ARRAY, 4, MAX_PORTS * FAILURE_KINDS * 8, 1);

/* The inode of the dataplane's network namespace, since a tracepoint fires for all of them. The loader sets it. */
const volatile u32 our_namespace = 0;

enum { EINVAL = 22 };

/* The loader finds where these fields are in the running kernel. */
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct ns_common {
	unsigned int inum;
};
struct net {
	struct ns_common ns;
};
typedef struct {
	struct net *net;
} possible_net_t;
struct net_device {
	int ifindex;
	possible_net_t nd_net;
};
#pragma clang attribute pop

/* The number of the port that a device is, or MAX_PORTS or more if it is none. */
INLINE u64 port_of(u64 pointer)
{
	const struct State *state = only_value(&fib);
	const struct net_device *device = (void *)pointer;
	const struct net *net = 0;
	u32 ifindex = 0, inode = 0;

	bpf_probe_read_kernel(&ifindex, sizeof(ifindex), &device->ifindex);
	bpf_probe_read_kernel(&net, sizeof(net), &device->nd_net.net);
	bpf_probe_read_kernel(&inode, sizeof(inode), &net->ns.inum);
	if (!state || inode != our_namespace)
		return MAX_PORTS;
	return READ(state->ports[ifindex % IFINDEX_SLOTS]) - 1ull;
}

INLINE void count(u64 port, const int kind, u32 packets)
{
	u64 (*counts)[FAILURE_KINDS] = only_value(&failures);

	OPAQUE(port);
	if (counts && port < MAX_PORTS)
		counts[port][kind] += packets;
}

INLINE void count_forwards(u64 in, u64 out, u32 packets)
{
	if (in < MAX_PORTS && out < MAX_PORTS) {
		count(in, FAILED_FORWARDS, packets);
		count(out, FAILED_AT_EGRESS, packets);
	}
}

/* A driver was given some redirected frames. The arguments are: ingress, egress, frames sent, frames dropped, error. */
SECTION("raw_tp/xdp_devmap_xmit") int xdp_devmap_xmit(u64 *arguments)
{
	u32 dropped = arguments[3];

	if (unlikely(dropped))
		count_forwards(port_of(arguments[0]), port_of(arguments[1]), dropped);
	return 0;
}

/* A redirect was refused. The arguments are: ingress, program, target, error, kind of map, map id, key in the map. */
SECTION("raw_tp/xdp_redirect_err") int xdp_redirect_err(u64 *arguments)
{
	int error = arguments[3], map = arguments[4];

	if (map == MAP_DEVMAP)
		count_forwards(port_of(arguments[0]), (u32)arguments[6], 1);
	/* A socket counts every other error itself. */
	else if (map == MAP_XSKMAP && error == -EINVAL)
		count(port_of(arguments[0]), FAILED_PUNTS, 1);
	return 0;
}

/* The arguments are: device, program, verdict. The program never says XDP_TX, but a failed generic send is shown so. */
SECTION("raw_tp/xdp_exception") int xdp_exception(u64 *arguments)
{
	if ((u32)arguments[2] == XDP_TX)
		count(port_of(arguments[0]), FAILED_GENERIC_SENDS, 1);
	return 0;
}
