/*
 * Lends out a fixed set of things, such as rings or buffers, in the order asked.
 *
 * A started batch keeps what it has while its thread works on another device. Such batches never
 * get the last half of a pool, so whoever waits here waits only for batches that are running.
 */
#ifndef DCD_HOST_LOCAL_POOL_H
#define DCD_HOST_LOCAL_POOL_H

#include <pthread.h>

#define POOL_MAX_ITEMS 32

enum take_mode {
    TAKE_SPARE, /* only if half would be left */
    TAKE_FREE,  /* only if there is one */
    TAKE_WAITING
};

struct pool {
    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t changed;
    void *items[POOL_MAX_ITEMS]; /* a stack, so that a light load keeps to a few warm ones */
    unsigned free_count, count;
    unsigned next_ticket, served_ticket;
};

void pool_init(struct pool *pool);
void pool_destroy(struct pool *pool);

void pool_add(struct pool *pool, void *item);
/* Takes a free item out for good, or gives NULL. */
void *pool_remove(struct pool *pool);

/* Gives NULL if there is none to be had in that mode, or none at all. */
void *pool_take(struct pool *pool, enum take_mode mode);
void pool_give(struct pool *pool, void *item);

#endif
