/* The least cache that a policy can steer: it keeps the counts that the engine would, and no data.
 */
#ifndef DCD_TESTS_TOY_CACHE_H
#define DCD_TESTS_TOY_CACHE_H

#include "policy/policy.h"

#define TOY_TRACKS 1024U
#define TOY_TRACK_BLOCKS 64U
#define TOY_SEGMENTS 4096U

struct toy_cache {
    struct env *env;
    struct context context;
    struct tracks tracks;
    struct policy *policy;
    uint64_t sequence;    /* of the segment that takes writes */
    uint64_t head_sector; /* moved by toy_destage */
    uint64_t writes;
    uint64_t dirty_in[TOY_TRACKS][TOY_TRACK_BLOCKS]; /* a segment's sequence, or 0 if clean */
    uint64_t written_at[TOY_TRACKS];                 /* by `writes` */
    uint32_t segment_ready[TOY_SEGMENTS];
};

struct toy_cache *toy_create(enum policy_kind kind, uint64_t hot_size);
void toy_destroy(struct toy_cache *toy);

void toy_write(struct toy_cache *toy, unsigned track, unsigned first_block, unsigned blocks);
void toy_clean(struct toy_cache *toy, unsigned track, unsigned block);
uint32_t toy_ready(struct toy_cache *toy, unsigned track);

/* Asks the policy, and cleans all that it names. Gives the track's number or the segment's place.
 */
unsigned toy_destage(struct toy_cache *toy);

#endif
