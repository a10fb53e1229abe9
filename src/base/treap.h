/*
 * A search tree over the entries of a table, balanced by a hash of each entry's place. It allocates
 * nothing and never recurses. Places count from 1, and 0 stands for none. Keys are distinct.
 */
#ifndef DCD_BASE_TREAP_H
#define DCD_BASE_TREAP_H

#include <stddef.h>
#include <stdint.h>

struct treap_links {
    uint32_t left, right;
};

/* Ordered by `rank`, and then by `number`. */
struct treap_key {
    uint64_t rank, number;
};

typedef struct treap_key treap_key_fn(const void *context, uint32_t place);

struct treap {
    struct treap_links *links; /* those of the table's entry 0 */
    size_t entry_bytes;
    treap_key_fn *key;
    const void *context;
    uint32_t root;
};

void treap_insert(struct treap *treap, uint32_t place);
/* `key` is the one that the entry was inserted with. The entry may hold another by now. */
void treap_remove(struct treap *treap, uint32_t place, struct treap_key key);

struct treap_nearest {
    uint32_t at_or_before, at_or_after;
};

struct treap_nearest treap_search(const struct treap *treap, struct treap_key key);
uint32_t treap_first(const struct treap *treap);
uint32_t treap_last(const struct treap *treap);

#endif
