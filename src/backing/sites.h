/*
 * Learns from clients' writes which blocks, or sites, of the data disk are worth watching. Whatever
 * uses the disk without dcd rewrites what it wrote first and most through dcd: its dirty flag, its
 * journal, its allocation maps. This needs no knowledge of file systems, and works inside any
 * container.
 */
#ifndef DCD_BACKING_SITES_H
#define DCD_BACKING_SITES_H

#include <stdbool.h>

#include "base/units.h"

#define FIRST_SITES 16U /* written after the start */
#define SITE_ZONES 16U  /* and the first in each part of the disk, for volumes that start later */
#define BUSY_SITES 16U  /* rewritten most */
#define EARLY_SITES (FIRST_SITES + SITE_ZONES)
#define TALLIED_SITES 256U

/* A block as a client wrote it. */
struct site {
    uint64_t sector;
    uint32_t sums[BLOCK_SECTORS]; /* of its sectors */
    uint8_t sectors;
    uint8_t changed; /* a bit for each sector that a rewrite has changed */
    uint8_t hits;
    bool has_sums;
    bool taken; /* it has been given to the watcher */
};

struct sites {
    uint64_t zone_sectors;
    uint32_t zones_seen;
    uint64_t last_end;
    struct site early[EARLY_SITES];
    unsigned early_count, first_count;
    struct site tallied[TALLIED_SITES]; /* by hash: the commonest of those that share it */
};

/* A block has been logged. Says whether that has brought a site to offer. */
bool sites_note(struct sites *sites, uint64_t sector, unsigned sectors, const uint8_t *block);
/* These two give the best site that is not taken yet, or NULL. */
struct site *sites_offer_early(struct sites *sites);
struct site *sites_offer_busy(struct sites *sites);
/* How much the site that starts at this sector has lately been rewritten. */
unsigned sites_hits(const struct sites *sites, uint64_t sector);
/* Lets it be offered again. */
void sites_give_back(struct sites *sites, uint64_t sector);
/* The sector of a site that is likeliest to change. `on_disk`, its contents there, may be NULL. */
unsigned site_choose_sector(const struct site *site, const uint8_t *on_disk,
                            uint32_t zero_checksum);

#endif
