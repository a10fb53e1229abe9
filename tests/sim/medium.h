/*
 * What a disk holds: the sectors that are safe, and those still in its volatile write cache.
 * A sector's content never changes once made, so a copy of the whole costs a pointer a sector.
 */
#ifndef DCD_TESTS_SIM_MEDIUM_H
#define DCD_TESTS_SIM_MEDIUM_H

#include "arena.h"
#include "sim/sim.h"

struct sector {
    uint8_t bytes[SECTOR_BYTES];
};

extern const struct sector zero_sector;

/* Different for every `stamp`. */
void sector_fill(struct sector *sector, uint64_t stamp);

/* All zero is a medium of no size. */
struct medium {
    uint64_t sectors;
    const struct sector **safe;    /* what any power cut leaves */
    const struct sector **visible; /* what reads return */
    struct unflushed *unflushed;   /* oldest first */
    size_t unflushed_count, unflushed_capacity;
    uint64_t writes; /* so far; each is known by its number, from 1 */
    struct arena arena;
};

void medium_blank(struct medium *medium, uint64_t sectors);
/* The copy lasts until `original` is blanked, freed or made a copy itself. */
void medium_copy(struct medium *copy, const struct medium *original);
void medium_free(struct medium *medium);

void medium_read(const struct medium *medium, void *buffer, uint64_t first, uint64_t count);
/* With no buffer, writes zeroes. */
void medium_write(struct medium *medium, const void *buffer, uint64_t first, uint64_t count);
/* Makes safe the writes numbered up to `last_write`. */
void medium_flush(struct medium *medium, uint64_t last_write);
/* Empties the write cache as a power cut does: its writes are dropped, kept or torn. */
void medium_lose_power(struct medium *medium, struct random *random);
/* The same, but it keeps exactly the first `sectors` that were written. */
void medium_tear(struct medium *medium, size_t sectors);
/* As a page cache whose write-back fails: reads still show the writes, which will never be safe. */
void medium_abandon_writes(struct medium *medium);

/* Changes a sector behind everyone's back. `content` must outlive the medium's use. */
void medium_replace(struct medium *medium, uint64_t sector, const struct sector *content);
void medium_flip_bit(struct medium *medium, uint64_t sector, uint64_t bit);

#endif
