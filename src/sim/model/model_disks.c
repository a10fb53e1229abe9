/* The disks on which speed is measured. */
#include <math.h>
#include <stddef.h>
#include <string.h>

#include "base/units.h"
#include "sim/model/model.h"

static uint64_t time_to_pass(const struct model_spec *spec, uint64_t bytes)
{
    return bytes / spec->track_bytes * spec->rotation +
           bytes % spec->track_bytes * spec->rotation / spec->track_bytes;
}

static uint64_t seek_time(const struct model_spec *spec, uint64_t from, uint64_t to)
{
    if (from / spec->track_bytes == to / spec->track_bytes)
        return 0;
    double share = (double)(max_u64(from, to) - min_u64(from, to)) / (double)spec->size;
    return spec->shortest_seek +
           (uint64_t)((double)(spec->longest_seek - spec->shortest_seek) * sqrt(share));
}

/* Every track starts at the same angle, and the platter turns with the clock. */
static uint64_t position(const struct model_spec *spec, const struct model_move *move, uint64_t now)
{
    uint64_t seek = seek_time(spec, move->from, move->offset);
    uint64_t angle = (now + seek) % spec->rotation;
    uint64_t wanted = time_to_pass(spec, move->offset % spec->track_bytes);
    return seek + (wanted + spec->rotation - angle) % spec->rotation;
}

static uint64_t transfer(const struct model_spec *spec, const struct model_move *move)
{
    return time_to_pass(spec, move->bytes);
}

static const struct model_mechanics plain_mechanics = {position, transfer};

const struct model_spec model_hdd = {
    .name = "hdd",
    .size = 64 * GIB,
    .mechanics = &plain_mechanics,
    .rotation = 60 * SECOND / 7200,
    .track_bytes = 1536 * KIB,
    .shortest_seek = 1 * MILLISECOND,
    .longest_seek = 15 * MILLISECOND,
    .cache_extents = 64,
    .cache_bytes = 32 * MIB,
    .read_ahead_bytes = 1536 * KIB,
    .streams = true,
};

/* It shares no figure of its mechanics with `hdd`, to show up a setting fitted to that disk. */
const struct model_spec model_hdd5400 = {
    .name = "hdd5400",
    .size = 64 * GIB,
    .mechanics = &plain_mechanics,
    .rotation = 60 * SECOND / 5400,
    .track_bytes = 1100 * KIB,
    .shortest_seek = 1500 * MICROSECOND,
    .longest_seek = 21 * MILLISECOND,
    .cache_extents = 64,
    .cache_bytes = 32 * MIB,
    .read_ahead_bytes = 1100 * KIB,
    .streams = true,
};

const struct model_spec model_ssd = {
    .name = "ssd",
    .size = 64 * GIB,
    .bytes_per_second = 500000000,
    .read_latency = 100 * MICROSECOND,
    .flush_latency = 500 * MICROSECOND,
};

const struct model_spec *model_find(const char *name)
{
    static const struct model_spec *const specs[] = {&model_hdd, &model_hdd5400, &model_ssd};

    for (size_t i = 0; i < COUNT_OF(specs); i++)
        if (strcmp(name, specs[i]->name) == 0)
            return specs[i];
    return NULL;
}
