#include "toy_cache.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "base/units.h"
#include "host/host.h"

#define TRACK_SECTORS (TOY_TRACK_BLOCKS * BLOCK_SECTORS)

struct toy_cache *toy_create(enum policy_kind kind, uint64_t hot_size)
{
    struct toy_cache *toy = test_calloc(1, sizeof(*toy));
    struct policy_shape shape = {.tracks = &toy->tracks,
                                 .track_sectors = TRACK_SECTORS,
                                 .segment_count = TOY_SEGMENTS,

                                 .dirty_limit_blocks = 2048};

    toy->env = host_env_create(NULL, NULL);
    assert_non_null(toy->env);
    assert_int_equal(context_init(&toy->context, toy->env, &(struct settings){0}, NULL, NULL), 0);
    assert_int_equal(tracks_init(&toy->tracks, &toy->context, TOY_TRACKS), 0);
    toy->policy = policy_create(&toy->context, &shape);
    assert_non_null(toy->policy);
    policy_configure(toy->policy, kind, hot_size);
    toy->sequence = 1;
    return toy;
}

void toy_destroy(struct toy_cache *toy)
{
    context_destroy(&toy->context);
    host_env_destroy(toy->env);
    test_free(toy);
}

static track_id count_block(struct toy_cache *toy, unsigned track, uint64_t sequence, int change)
{
    track_id id = tracks_find(&toy->tracks, track);
    uint32_t *in_segment = &toy->segment_ready[sequence % TOY_SEGMENTS];

    if (!id)
        id = tracks_add(&toy->tracks, track);

    uint32_t old_ready = toy->tracks.table[id].ready;

    toy->tracks.table[id].ready += (uint32_t)change;
    policy_track_changed(toy->policy, id, old_ready);
    *in_segment += (uint32_t)change;
    policy_segment_changed(toy->policy, sequence, *in_segment);
    if (!toy->tracks.table[id].ready)
        tracks_remove(&toy->tracks, id);
    return id;
}

void toy_clean(struct toy_cache *toy, unsigned track, unsigned block)
{
    if (toy->dirty_in[track][block])
        count_block(toy, track, toy->dirty_in[track][block], -1);
    toy->dirty_in[track][block] = 0;
}

void toy_write(struct toy_cache *toy, unsigned track, unsigned first_block, unsigned blocks)
{
    for (unsigned block = first_block; block < first_block + blocks; block++) {
        track_id id = count_block(toy, track, toy->sequence, 1);

        toy_clean(toy, track, block);
        toy->dirty_in[track][block] = toy->sequence;
        toy->written_at[track] = ++toy->writes;
        policy_track_written(toy->policy, id, track * TRACK_SECTORS + block * BLOCK_SECTORS);
    }
}

uint32_t toy_ready(struct toy_cache *toy, unsigned track)
{
    track_id id = tracks_find(&toy->tracks, track);

    return id ? toy->tracks.table[id].ready : 0;
}

static void clean_segment(struct toy_cache *toy, uint32_t place)
{
    assert_true(toy->segment_ready[place] > 0);
    for (unsigned track = 0; toy->segment_ready[place]; track++) {
        for (unsigned block = 0; block < TOY_TRACK_BLOCKS; block++) {
            if (toy->dirty_in[track][block] % TOY_SEGMENTS == place)
                toy_clean(toy, track, block);
        }
    }
}

unsigned toy_destage(struct toy_cache *toy)
{
    struct victim victim = policy_pick(toy->policy, toy->head_sector);

    if (victim.kind == VICTIM_SEGMENT) {
        clean_segment(toy, victim.segment);
        return victim.segment;
    }
    assert_int_equal(victim.kind, VICTIM_TRACK);
    assert_true(toy->tracks.table[victim.track].ready > 0);

    unsigned track = (unsigned)toy->tracks.table[victim.track].number;

    for (unsigned block = 0; block < TOY_TRACK_BLOCKS; block++)
        toy_clean(toy, track, block);
    toy->head_sector = track * TRACK_SECTORS;
    return track;
}
