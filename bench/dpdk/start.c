/*
 * Starts DPDK for a benchmark. The benchmark compiles this and one of the other files here against whichever DPDK is
 * installed, when it runs, so Peregrine itself never links DPDK.
 */
#define ALLOW_EXPERIMENTAL_API
#include <errno.h>
#include <stdint.h>
#include <sys/mman.h>

#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_malloc.h>

#define HEAP "tables"
#define HUGE_PAGE (2ul << 20)

static int heap_socket;

/* DPDK expects huge pages. So that none need be reserved, its tables get a heap of transparent ones. */
int start(size_t heap_bytes)
{
	char *arguments[] = { "lookup", "--no-pci", "--no-huge", "-m", "64", "--no-shconf", "--no-telemetry",
			      "--force-max-simd-bitwidth=512", "--log-level=*:error" };
	if (rte_eal_init(sizeof(arguments) / sizeof(*arguments), arguments) < 0)
		return -rte_errno;

	heap_bytes = RTE_ALIGN_CEIL(heap_bytes, HUGE_PAGE);
	char *heap = mmap(NULL, heap_bytes + HUGE_PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (heap == MAP_FAILED)
		return -errno;
	heap = RTE_PTR_ALIGN_CEIL(heap, HUGE_PAGE);
	madvise(heap, heap_bytes, MADV_HUGEPAGE);
	if (rte_malloc_heap_create(HEAP) || rte_malloc_heap_memory_add(HEAP, heap, heap_bytes, NULL, 0, HUGE_PAGE))
		return -rte_errno;
	heap_socket = rte_malloc_heap_get_socket(HEAP);
	return 0;
}
