/* DPDK's rte_acl behind a small fixed interface, for `peregrine bench filter`. It is compiled after start.c. */
#include <stddef.h>

#include <rte_acl.h>

/* A packet's fields, in network order. rte_acl reads one byte and then four at a time. */
struct tuple {
	uint8_t protocol;
	uint32_t source, destination;
	uint16_t ports[2];
};

#define FIELD(kind, number, word, member)                                                                    \
	{ .type = RTE_ACL_FIELD_TYPE_##kind, .size = sizeof(((struct tuple *)0)->member), .field_index = number, \
	  .input_index = word, .offset = offsetof(struct tuple, member) }
#define FIELDS 5

RTE_ACL_RULE_DEF(rule, FIELDS);

static size_t allocated(void)
{
	struct rte_malloc_socket_stats heap;

	return rte_malloc_get_socket_stats(heap_socket, &heap) ? 0 : heap.heap_allocsz_bytes;
}

/*
 * Each rule is a value and then a mask, a length or a last value, for each field in the order of a tuple. Sets `bytes`
 * to the size of the tables that lookups read. With no limit on that size, rte_acl builds as few tries as it can.
 */
void *build(const uint32_t (*rules)[FIELDS][2], uint32_t count, size_t *bytes)
{
	struct rte_acl_param parameters = {
		.name = "rules", .socket_id = heap_socket, .rule_size = RTE_ACL_RULE_SZ(FIELDS), .max_rule_num = count
	};
	struct rte_acl_config config = {
		.num_categories = 1,
		.num_fields = FIELDS,
		.defs = { FIELD(BITMASK, 0, 0, protocol), FIELD(MASK, 1, 1, source), FIELD(MASK, 2, 2, destination),
			  FIELD(RANGE, 3, 3, ports[0]), FIELD(RANGE, 4, 3, ports[1]) },
	};
	struct rte_acl_ctx *context = rte_acl_create(&parameters);

	for (uint32_t number = 0; context && number < count; number++) {
		struct rule rule = { .data = { .category_mask = 1, .priority = count - number, .userdata = number + 1 } };

		for (int field = 0; field < FIELDS; field++) {
			rule.field[field].value.u32 = rules[number][field][0];
			rule.field[field].mask_range.u32 = rules[number][field][1];
		}
		if (rte_acl_add_rules(context, (struct rte_acl_rule *)&rule, 1))
			return NULL;
	}
	size_t before = allocated();

	if (!context || rte_acl_build(context, &config))
		return NULL;
	*bytes = allocated() - before;
	return context;
}

/* `method` is an `enum rte_acl_classify_alg`. */
int choose(void *context, int method)
{
	return rte_acl_set_ctx_classify(context, method);
}

/* Gives one more than the number of each tuple's rule, or 0. */
int classify(void *context, const uint8_t **tuples, uint32_t *results, uint32_t count)
{
	return rte_acl_classify(context, tuples, results, count, 1);
}

void destroy(void *context)
{
	rte_acl_free(context);
}
