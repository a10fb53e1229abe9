#include "sim/model/model.h"

#include <math.h>

#include "base/units.h"

#define ROTATION (60 * SECOND / 4002)

static const struct hp_disk *disk_of(const struct model_spec *spec)
{
    return (const struct hp_disk *)spec;
}

static uint64_t seek_time(const struct hp_disk *disk, uint64_t cylinders)
{
    double milliseconds =
        cylinders < disk->first_long_seek
            ? disk->short_seek.base + disk->short_seek.factor * sqrt((double)cylinders)
            : disk->long_seek.base + disk->long_seek.factor * (double)cylinders;
    return (uint64_t)(milliseconds * (double)MILLISECOND);
}

static uint64_t arm_time(const struct hp_disk *disk, const struct model_move *move)
{
    uint64_t from = move->from / disk->spec.track_bytes;
    uint64_t to = move->offset / disk->spec.track_bytes;
    uint64_t distance = max_u64(from, to) / disk->heads - min_u64(from, to) / disk->heads;
    uint64_t cylinders = divide_up(disk->spec.size, disk->spec.track_bytes * disk->heads);

    if (!distance)
        return from == to ? 0 : disk->track_switch;
    return seek_time(disk, divide_up(distance * disk->cylinders, cylinders));
}

/*
 * How long a transfer from the disk's start takes to reach `offset`. Each track is skewed by the
 * time that the head needs to get there, so this also gives the angle at which the byte lies.
 */
static uint64_t stream_time(const struct hp_disk *disk, uint64_t offset)
{
    uint64_t tracks = offset / disk->spec.track_bytes;
    uint64_t cylinders = tracks / disk->heads;
    return tracks * ROTATION + offset % disk->spec.track_bytes * ROTATION / disk->spec.track_bytes +
           (tracks - cylinders) * disk->track_switch + cylinders * seek_time(disk, 1);
}

static uint64_t platter_time(const struct hp_disk *disk, const struct model_move *move)
{
    return stream_time(disk, move->offset + move->bytes - 1) - stream_time(disk, move->offset) +
           ROTATION / disk->spec.track_bytes;
}

static uint64_t bus_time(const struct hp_disk *disk, const struct model_move *move)
{
    return disk->bus_acquire + move->bytes * SECOND / disk->bus_bytes_per_second;
}

/* A write crosses the bus while the arm moves, and must not start so soon that it runs dry. */
static uint64_t position(const struct model_spec *spec, const struct model_move *move, uint64_t now)
{
    const struct hp_disk *disk = disk_of(spec);
    uint64_t ready = arm_time(disk, move);

    if (move->writing) {
        uint64_t bus = bus_time(disk, move);
        ready = max_u64(ready ? ready + disk->write_settle : 0,
                        bus - min_u64(bus, platter_time(disk, move)));
    }
    ready += disk->bus_acquire + disk->controller; /* for the command itself */
    uint64_t angle = (now + ready) % ROTATION;
    return ready + (stream_time(disk, move->offset) % ROTATION + ROTATION - angle) % ROTATION;
}

/* A read crosses the bus as it comes off the platter, at the pace of the slower. */
static uint64_t transfer(const struct model_spec *spec, const struct model_move *move)
{
    const struct hp_disk *disk = disk_of(spec);
    uint64_t platter = platter_time(disk, move);
    return move->writing ? platter : max_u64(platter, bus_time(disk, move));
}

static const struct model_mechanics mechanics = {position, transfer};

#define GEOMETRY(cylinder_count, head_count, sectors, sector_bytes)                                \
    .cylinders = (cylinder_count), .heads = (head_count),                                          \
    .spec.track_bytes = (uint64_t)(sectors) * (sector_bytes),                                      \
    .spec.size = (uint64_t)(cylinder_count) * (head_count) * (sectors) * (sector_bytes),           \
    .spec.rotation = ROTATION, .spec.mechanics = &mechanics, .spec.in_order = true

const struct hp_disk hp_c2200a = {
    .spec.name = "c2200a",
    GEOMETRY(1449, 8, 113, 256),
    .first_long_seek = 616,
    .short_seek = {3.45, 0.597},
    .long_seek = {10.8, 0.012},
    .track_switch = 2500 * MICROSECOND,
    .controller = 1100 * MICROSECOND,
    .write_settle = 1500 * MICROSECOND,
    .bus_acquire = 400 * MICROSECOND,
    .bus_bytes_per_second = 1200000, /* HP-IB */
};

const struct hp_disk hp_97560 = {
    .spec.name = "hp97560",
    GEOMETRY(1962, 19, 72, 512),
    .first_long_seek = 384,
    .short_seek = {3.24, 0.400},
    .long_seek = {8.00, 0.008},
    .track_switch = 1600 * MICROSECOND,
    .controller = 2200 * MICROSECOND,
    .write_settle = 1000 * MICROSECOND,
    .bus_acquire = 50 * MICROSECOND,
    .bus_bytes_per_second = 10000000, /* fast SCSI-2 */
};
