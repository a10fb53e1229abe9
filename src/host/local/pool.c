#include "host/local/pool.h"

#include <assert.h>
#include <stdbool.h>
#include <stddef.h>

void pool_init(struct pool *pool)
{
    *pool = (struct pool){0};
    pthread_mutex_init(&pool->lock, NULL);
    pthread_cond_init(&pool->changed, NULL);
}

void pool_destroy(struct pool *pool)
{
    pthread_cond_destroy(&pool->changed);
    pthread_mutex_destroy(&pool->lock);
}

void pool_add(struct pool *pool, void *item)
{
    pthread_mutex_lock(&pool->lock);
    assert(pool->count < POOL_MAX_ITEMS);
    pool->count++;
    pool->items[pool->free_count++] = item;
    pthread_mutex_unlock(&pool->lock);
}

void *pool_remove(struct pool *pool)
{
    void *item = NULL;
    pthread_mutex_lock(&pool->lock);
    if (pool->free_count > 0) {
        pool->count--;
        item = pool->items[--pool->free_count];
    }
    pthread_mutex_unlock(&pool->lock);
    return item;
}

static bool has_waiters(const struct pool *pool)
{
    return pool->served_ticket != pool->next_ticket;
}

static void wait_for_turn(struct pool *pool)
{
    unsigned ticket = pool->next_ticket++;
    while (ticket != pool->served_ticket || pool->free_count == 0)
        pthread_cond_wait(&pool->changed, &pool->lock);
    pool->served_ticket++;
    if (has_waiters(pool) && pool->free_count > 1)
        pthread_cond_broadcast(&pool->changed);
}

void *pool_take(struct pool *pool, enum take_mode mode)
{
    void *item = NULL;
    pthread_mutex_lock(&pool->lock);
    if (mode == TAKE_WAITING && pool->count > 0)
        wait_for_turn(pool);
    if (pool->free_count > (mode == TAKE_SPARE ? (pool->count + 1) / 2 : 0))
        item = pool->items[--pool->free_count];
    pthread_mutex_unlock(&pool->lock);
    return item;
}

void pool_give(struct pool *pool, void *item)
{
    pthread_mutex_lock(&pool->lock);
    pool->items[pool->free_count++] = item;
    if (has_waiters(pool))
        pthread_cond_broadcast(&pool->changed);
    pthread_mutex_unlock(&pool->lock);
}
