/*
 * Learns from clients' writes which places of the data disk are worth watching. Whatever uses the
 * disk without dcd rewrites what it wrote first and most through dcd: its dirty flag, its journal,
 * its allocation maps. This needs no knowledge of file systems, and works inside any container.
 */
#ifndef DCD_DESTAGE_PLACES_H
#define DCD_DESTAGE_PLACES_H

#include <stdbool.h>

#include "base/units.h"

#define FIRST_PLACES 16U /* written after the start */
#define PLACE_ZONES 16U  /* and the first in each part of the disk, for volumes that start later */
#define BUSY_PLACES 16U  /* rewritten most */
#define EARLY_PLACES (FIRST_PLACES + PLACE_ZONES)
#define TALLIED_PLACES 256U

/* A block as a client wrote it. */
struct place_of_use {
    uint64_t sector;
    uint32_t sums[BLOCK_SECTORS]; /* of its sectors */
    uint8_t sectors;
    uint8_t changed; /* a bit for each sector that a rewrite has changed */
    uint8_t hits;
    bool has_sums;
    bool taken; /* it has been given to the watcher */
};

/* All zeroes, but for `zone_sectors`, is empty. */
struct places {
    uint64_t zone_sectors;
    uint32_t zones_seen;
    uint64_t last_end;
    struct place_of_use early[EARLY_PLACES];
    unsigned early_count, first_count;
    struct place_of_use tallied[TALLIED_PLACES]; /* by hash: the commonest of those that share it */
};

void places_init(struct places *places, uint64_t disk_sectors);
/* A block has been logged. Says whether that has brought a place to offer. */
bool places_note(struct places *places, uint64_t sector, unsigned sectors, const uint8_t *block);
/* These two give the best place that is not taken yet, or NULL. */
struct place_of_use *places_offer_early(struct places *places);
struct place_of_use *places_offer_busy(struct places *places);
/* How much the place that starts at this sector has lately been rewritten. */
unsigned places_hits(const struct places *places, uint64_t sector);
/* Lets it be offered again. */
void places_give_back(struct places *places, uint64_t sector);
/* The sector of a place that is likeliest to change. `on_disk`, its contents there, may be NULL. */
unsigned place_choose_sector(const struct place_of_use *place, const uint8_t *on_disk,
                             uint32_t zero_checksum);

#endif
