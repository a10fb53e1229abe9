/*
 * Learns from clients' writes which blocks, or sites, of the data disk are worth watching. Whatever
 * uses the disk without dcd rewrites what it wrote first and most through dcd: its dirty flag, its
 * journal, its allocation maps. This needs no knowledge of file systems, and works inside any
 * container.
 */
#include "backing/internal.h"

#include "base/checksum.h"

/* One busy neighbourhood must leave room for the others. */
#define NEIGHBOURHOOD_SECTORS (MIB / SECTOR_BYTES)
#define MOST_NEIGHBOURS 4U
#define BUSY_HITS 3U

static void take_sums(struct site *site, unsigned sectors, const uint8_t *block)
{
    for (unsigned i = 0; i < sectors; i++) {
        uint32_t sum = checksum(block + i * SECTOR_BYTES, SECTOR_BYTES);
        if (site->has_sums && i < site->sectors && sum != site->sums[i])
            site->changed = (uint8_t)(site->changed | 1U << i);
        site->sums[i] = sum;
    }
    site->sectors = (uint8_t)sectors;
    site->has_sums = true;
}

static bool is_among_first(const struct sites *sites, uint64_t sector)
{
    if (sites->first_count == FIRST_SITES)
        return false;
    unsigned neighbours = 0;
    for (unsigned i = 0; i < sites->early_count; i++) {
        uint64_t other = sites->early[i].sector;
        if (other == sector)
            return false;
        neighbours += other / NEIGHBOURHOOD_SECTORS == sector / NEIGHBOURHOOD_SECTORS;
    }
    return neighbours < MOST_NEIGHBOURS;
}

static bool note_early(struct sites *sites, uint64_t sector, unsigned sectors, const uint8_t *block)
{
    uint32_t zone = 1U << (sector / sites->zone_sectors);
    if (sites->zones_seen & zone) {
        if (!is_among_first(sites, sector))
            return false;
        sites->first_count++;
    }
    sites->zones_seen |= zone;
    struct site *site = &sites->early[sites->early_count++];
    site->sector = sector;
    take_sums(site, sectors, block);
    return true;
}

static size_t tally_index(uint64_t sector)
{
    return scatter(sector) % TALLIED_SITES;
}

/* A vote: a write for the site in the table, or against it. Counts fade by halves. */
static bool tally(struct sites *sites, uint64_t sector, unsigned sectors, const uint8_t *block)
{
    struct site *site = &sites->tallied[tally_index(sector)];
    if (site->sector != sector || site->hits == 0) {
        if (site->hits <= 1)
            *site = (struct site){.sector = sector, .hits = 1};
        else
            site->hits--;
        return false;
    }
    if (!site->taken && !site->changed)
        take_sums(site, sectors, block);
    if (++site->hits == UINT8_MAX)
        for (size_t i = 0; i < TALLIED_SITES; i++)
            sites->tallied[i].hits /= 2;
    return !site->taken && site->hits >= BUSY_HITS;
}

bool sites_note(struct sites *sites, uint64_t sector, unsigned sectors, const uint8_t *block)
{
    /* What follows the first block of a run is mostly a file's contents. */
    bool continues = sector == sites->last_end;
    sites->last_end = sector + sectors;
    bool early = !continues && note_early(sites, sector, sectors, block);
    return tally(sites, sector, sectors, block) || early;
}

struct site *sites_offer_early(struct sites *sites)
{
    for (unsigned i = 0; i < sites->early_count; i++)
        if (!sites->early[i].taken)
            return &sites->early[i];
    return NULL;
}

struct site *sites_offer_busy(struct sites *sites)
{
    struct site *best = NULL;
    for (struct site *site = sites->tallied; site < sites->tallied + TALLIED_SITES; site++)
        if (!site->taken && site->has_sums && site->hits >= BUSY_HITS &&
            (!best || site->hits > best->hits))
            best = site;
    return best;
}

unsigned sites_hits(const struct sites *sites, uint64_t sector)
{
    const struct site *site = &sites->tallied[tally_index(sector)];
    return site->sector == sector ? site->hits : 0;
}

void sites_give_back(struct sites *sites, uint64_t sector)
{
    struct site *site = &sites->tallied[tally_index(sector)];
    if (site->sector == sector)
        site->taken = false;
    for (unsigned i = 0; i < sites->early_count; i++)
        if (sites->early[i].sector == sector)
            sites->early[i].taken = false;
}

unsigned site_choose_sector(const struct site *site, const uint8_t *on_disk, uint32_t zero_checksum)
{
    for (unsigned i = 0; i < site->sectors; i++)
        if (site->changed >> i & 1U)
            return i;
    for (unsigned i = 0; i < site->sectors && on_disk; i++)
        if (site->sums[i] != checksum(on_disk + i * SECTOR_BYTES, SECTOR_BYTES))
            return i;
    for (unsigned i = 0; i < site->sectors; i++)
        if (site->sums[i] != zero_checksum)
            return i;
    return 0;
}
