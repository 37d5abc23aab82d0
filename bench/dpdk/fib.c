/* DPDK's rte_fib and rte_fib6 behind a small fixed interface, for `peregrine bench lookup`. It is compiled after start.c. */
#include <rte_fib.h>
#include <rte_fib6.h>

/* Two-byte entries are quicker, but can name only 32,767 groups, which is too few for IPv6. */
void *create(int ipv6, int routes, uint32_t groups)
{
	if (ipv6) {
		struct rte_fib6_conf trie = { .type = RTE_FIB6_TRIE, .max_routes = routes };
		trie.trie.nh_sz = RTE_FIB6_TRIE_4B;
		trie.trie.num_tbl8 = groups;
		return rte_fib6_create("ipv6", heap_socket, &trie);
	}
	struct rte_fib_conf direct = { .type = RTE_FIB_DIR24_8, .max_routes = routes };
	direct.dir24_8.nh_sz = groups < 1 << 15 ? RTE_FIB_DIR24_8_2B : RTE_FIB_DIR24_8_4B;
	direct.dir24_8.num_tbl8 = groups;
	return rte_fib_create("ipv4", heap_socket, &direct);
}

/* An IPv4 address is a word in the host's order, and an IPv6 address is sixteen bytes in the network's. */
int add(void *fib, int ipv6, void *address, uint8_t length, uint64_t next_hop)
{
	return ipv6 ? rte_fib6_add(fib, address, length, next_hop) :
		      rte_fib_add(fib, *(uint32_t *)address, length, next_hop);
}

int choose(void *fib, int ipv6, int vector)
{
	if (ipv6)
		return rte_fib6_select_lookup(fib, vector ? RTE_FIB6_LOOKUP_TRIE_VECTOR_AVX512 :
							    RTE_FIB6_LOOKUP_TRIE_SCALAR);
	return rte_fib_select_lookup(fib, vector ? RTE_FIB_LOOKUP_DIR24_8_VECTOR_AVX512 :
						   RTE_FIB_LOOKUP_DIR24_8_SCALAR_MACRO);
}

void lookup(void *fib, int ipv6, void *addresses, uint64_t *next_hops, int count)
{
	if (ipv6)
		rte_fib6_lookup_bulk(fib, addresses, next_hops, count);
	else
		rte_fib_lookup_bulk(fib, addresses, next_hops, count);
}
