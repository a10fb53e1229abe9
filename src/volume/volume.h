/*
 * The disk as clients see it: the path of each request, through a cache or around it. Flags are
 * those of dcd.h. Requests lie inside the data disk, and are made without the mutex.
 */
#ifndef DCD_VOLUME_VOLUME_H
#define DCD_VOLUME_VOLUME_H

#include "destage/destage.h"
#include "readcache/readcache.h"

struct volume;

/* It has no cache yet, and serves the data disk alone. */
struct volume *volume_create(struct context *context, struct backing *backing);
/* While no request or thread runs. NULL is for no cache. One that leaves is clean, and never
 * returns. */
void volume_set_cache(struct volume *volume, struct cache *cache, struct destager *destager,
                      struct readcache *readcache);

/* Holds new requests at the gate, and waits for those that have passed it. */
WAITS void volume_close_gate(struct volume *volume);
void volume_open_gate(struct volume *volume);

int volume_read(struct volume *volume, uint8_t *buffer, uint64_t bytes, uint64_t offset);
int volume_write(struct volume *volume, const uint8_t *data, uint64_t bytes, uint64_t offset,
                 unsigned flags);
int volume_zero(struct volume *volume, uint64_t bytes, uint64_t offset, unsigned flags);
int volume_trim(struct volume *volume, uint64_t bytes, uint64_t offset, unsigned flags);
int volume_flush(struct volume *volume);
int volume_prefetch(struct volume *volume, uint64_t bytes, uint64_t offset);
int volume_extent(struct volume *volume, uint64_t bytes, uint64_t offset, uint64_t *length,
                  unsigned *kind);
/* As engine_use_pause. */
void volume_use_pause(struct volume *volume);

/* Makes every answered write durable, whatever `flush` says. */
WAITS int volume_make_durable(struct volume *volume);
/* The log's hook: with flush=ordered, no record may overtake a write around the log. */
WAITS int volume_honour_barrier(void *argument);
/* The thread that does in time what no client has asked for. It runs only with a cache. */
void volume_run_committer(void *argument);

#endif
