/* The disks of Haining's study, from the figures that Ruemmler and Wilkes published for them. */
#ifndef DCD_SIM_HP_DISKS_H
#define DCD_SIM_HP_DISKS_H

#include "sim/model.h"

/* A seek over d cylinders takes base + factor * sqrt(d), or base + factor * d, in milliseconds. */
struct seek_curve {
    double base, factor;
};

/* It serves one request at a time, with no write cache and no read-ahead. */
struct hp_disk {
    struct model_spec spec; /* a copy with a greater size has more cylinders in the same stroke */
    uint64_t cylinders, heads;
    uint64_t first_long_seek; /* in cylinders */
    struct seek_curve short_seek, long_seek;
    uint64_t track_switch, controller, write_settle, bus_acquire;
    uint64_t bus_bytes_per_second;
};

extern const struct hp_disk hp_c2200a, hp_97560;

#endif
