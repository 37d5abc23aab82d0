/* The little of the kernel's BPF interface that the program uses, so that it builds with clang alone. */
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef _Bool bool;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
/* Kept out of the fast path, and verified once however often it is called. */
#define OUT_OF_LINE __attribute__((noinline))
#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)
/* For what the dataplane may change at any time. */
#define READ(x) (*(const volatile typeof(x) *)&(x))
/* Makes the compiler forget what it knows of x, so that it keeps a check that the verifier needs. */
#define OPAQUE(x) asm volatile("" : "+r"(x))
/*
 * A copy of x that the compiler takes for a new value. BPF has so few registers that the compiler keeps a long-lived
 * value on the stack and loads it for each use. A copy for a short stretch of code stays in a register.
 */
#define COPY(x)                           \
	({                                \
		typeof((x) + 0) copy = x; \
		OPAQUE(copy);             \
		copy;                     \
	})
/* Makes the calling function return false unless `step` is true. */
#define TRY(step)                      \
	do {                           \
		if (unlikely(!(step))) \
			return 0;      \
	} while (0)
#define NET16(x) __builtin_bswap16(x)

enum { XDP_ABORTED, XDP_DROP, XDP_PASS, XDP_TX, XDP_REDIRECT };
enum { MAP_ARRAY = 2, MAP_PROG_ARRAY = 3, MAP_PERCPU_ARRAY = 6, MAP_DEVMAP = 14, MAP_XSKMAP = 17, MAP_RINGBUF = 27 };
enum { RING_BYTES_USED };
enum { RING_NO_WAKEUP = 1 };
enum { MAP_LPM_TRIE = 11, NO_PREALLOCATION = 1 };

struct xdp_md {
	u32 data;
	u32 data_end;
	u32 data_meta;
	u32 ingress_ifindex;
	u32 rx_queue_index;
	u32 egress_ifindex;
};

struct bpf_sock {
	u32 unused[18];
	u32 state;
};

#define MAP(name, kind, key_bytes, value_bytes, entries) \
	struct {                                         \
		int (*type)[kind];                       \
		int (*key_size)[key_bytes];              \
		int (*value_size)[value_bytes];          \
		int (*max_entries)[entries];             \
	} name SECTION(".maps")

/* An array of one value, which the dataplane maps into its own memory. */
#define SHARED(name, value)                       \
	struct {                                  \
		int (*type)[MAP_ARRAY];           \
		int (*key_size)[4];               \
		int (*value_size)[sizeof(value)]; \
		int (*max_entries)[1];            \
		int (*map_flags)[1 << 10];        \
	} name SECTION(".maps")

static void *(*const bpf_map_lookup_elem)(void *map, const void *key) = (void *)1;
static u64 (*const bpf_ktime_get_ns)(void) = (void *)5;
static u32 (*const bpf_get_prandom_u32)(void) = (void *)7;
static u32 (*const bpf_get_smp_processor_id)(void) = (void *)8;
static long (*const bpf_tail_call)(void *ctx, void *programs, u32 index) = (void *)12;
static long (*const bpf_csum_diff)(void *from, u32 from_size, void *to, u32 to_size, u32 seed) = (void *)28;
static long (*const bpf_xdp_adjust_head)(struct xdp_md *ctx, int delta) = (void *)44;
static long (*const bpf_redirect_map)(void *map, u64 key, u64 fallback) = (void *)51;
static long (*const bpf_xdp_adjust_tail)(struct xdp_md *ctx, int delta) = (void *)65;
static struct bpf_sock *(*const bpf_sk_lookup_tcp)(void *ctx, void *tuple, u32 size, u64 netns, u64 flags) = (void *)84;
static long (*const bpf_sk_release)(struct bpf_sock *socket) = (void *)86;
static long (*const bpf_probe_read_kernel)(void *to, u32 size, const void *from) = (void *)113;
static void *(*const bpf_ringbuf_reserve)(void *ring, u64 size, u64 flags) = (void *)131;
static void (*const bpf_ringbuf_submit)(void *data, u64 flags) = (void *)132;
static u64 (*const bpf_ringbuf_query)(void *ring, u64 what) = (void *)134;
static u64 (*const bpf_ktime_get_coarse_ns)(void) = (void *)160;
static u64 (*const bpf_xdp_get_buff_len)(struct xdp_md *ctx) = (void *)188;
static long (*const bpf_xdp_load_bytes)(struct xdp_md *ctx, u32 offset, void *to, u64 size) = (void *)189;
static long (*const bpf_xdp_store_bytes)(struct xdp_md *ctx, u32 offset, void *from, u32 size) = (void *)190;

/* The value of an array that has one. */
INLINE void *only_value(void *map)
{
	u32 key = 0;

	return bpf_map_lookup_elem(map, &key);
}

/*
 * What the loader's link.rs gives for a name: a number, or the address of the only value of a pinned array. It takes one
 * instruction and reads no memory, so it is cheaper to ask again than to keep it in a register.
 */
#define LINKED(type, name)                               \
	({                                               \
		type linked;                             \
		asm volatile("%0 = " #name " ll" : "=r"(linked)); \
		linked;                                  \
	})
