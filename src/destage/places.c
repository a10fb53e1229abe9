#include "destage/places.h"

#include <stddef.h>

#include "base/checksum.h"

/* One busy neighbourhood must leave room for the others. */
#define NEIGHBOURHOOD_SECTORS (MIB / SECTOR_BYTES)
#define MOST_NEIGHBOURS 4U
#define BUSY_HITS 3U

void places_init(struct places *places, uint64_t disk_sectors)
{
    places->zone_sectors = max_u64(divide_up(disk_sectors, PLACE_ZONES), 1);
    places->last_end = UINT64_MAX;
}

static void take_sums(struct place_of_use *place, unsigned sectors, const uint8_t *block)
{
    for (unsigned i = 0; i < sectors; i++) {
        uint32_t sum = checksum(block + i * SECTOR_BYTES, SECTOR_BYTES);
        if (place->has_sums && i < place->sectors && sum != place->sums[i])
            place->changed = (uint8_t)(place->changed | 1U << i);
        place->sums[i] = sum;
    }
    place->sectors = (uint8_t)sectors;
    place->has_sums = true;
}

static bool is_among_first(const struct places *places, uint64_t sector)
{
    if (places->first_count == FIRST_PLACES)
        return false;
    unsigned neighbours = 0;
    for (unsigned i = 0; i < places->early_count; i++) {
        uint64_t other = places->early[i].sector;
        if (other == sector)
            return false;
        neighbours += other / NEIGHBOURHOOD_SECTORS == sector / NEIGHBOURHOOD_SECTORS;
    }
    return neighbours < MOST_NEIGHBOURS;
}

static bool note_early(struct places *places, uint64_t sector, unsigned sectors,
                       const uint8_t *block)
{
    uint32_t zone = 1U << (sector / places->zone_sectors);
    if (places->zones_seen & zone) {
        if (!is_among_first(places, sector))
            return false;
        places->first_count++;
    }
    places->zones_seen |= zone;
    struct place_of_use *place = &places->early[places->early_count++];
    place->sector = sector;
    take_sums(place, sectors, block);
    return true;
}

static size_t tally_index(uint64_t sector)
{
    return scatter(sector) % TALLIED_PLACES;
}

/* A vote: a write for the place in the table, or against it. Counts fade by halves. */
static bool tally(struct places *places, uint64_t sector, unsigned sectors, const uint8_t *block)
{
    struct place_of_use *place = &places->tallied[tally_index(sector)];
    if (place->sector != sector || place->hits == 0) {
        if (place->hits <= 1)
            *place = (struct place_of_use){.sector = sector, .hits = 1};
        else
            place->hits--;
        return false;
    }
    if (!place->taken && !place->changed)
        take_sums(place, sectors, block);
    if (++place->hits == UINT8_MAX)
        for (size_t i = 0; i < TALLIED_PLACES; i++)
            places->tallied[i].hits /= 2;
    return !place->taken && place->hits >= BUSY_HITS;
}

bool places_note(struct places *places, uint64_t sector, unsigned sectors, const uint8_t *block)
{
    /* What follows the first block of a run is mostly a file's contents. */
    bool continues = sector == places->last_end;
    places->last_end = sector + sectors;
    bool early = !continues && note_early(places, sector, sectors, block);
    return tally(places, sector, sectors, block) || early;
}

struct place_of_use *places_offer_early(struct places *places)
{
    for (unsigned i = 0; i < places->early_count; i++)
        if (!places->early[i].taken)
            return &places->early[i];
    return NULL;
}

struct place_of_use *places_offer_busy(struct places *places)
{
    struct place_of_use *best = NULL;
    for (struct place_of_use *place = places->tallied; place < places->tallied + TALLIED_PLACES;
         place++)
        if (!place->taken && place->has_sums && place->hits >= BUSY_HITS &&
            (!best || place->hits > best->hits))
            best = place;
    return best;
}

unsigned places_hits(const struct places *places, uint64_t sector)
{
    const struct place_of_use *place = &places->tallied[tally_index(sector)];
    return place->sector == sector ? place->hits : 0;
}

void places_give_back(struct places *places, uint64_t sector)
{
    struct place_of_use *place = &places->tallied[tally_index(sector)];
    if (place->sector == sector)
        place->taken = false;
    for (unsigned i = 0; i < places->early_count; i++)
        if (places->early[i].sector == sector)
            places->early[i].taken = false;
}

unsigned place_choose_sector(const struct place_of_use *place, const uint8_t *on_disk,
                             uint32_t zero_checksum)
{
    for (unsigned i = 0; i < place->sectors; i++)
        if (place->changed >> i & 1U)
            return i;
    for (unsigned i = 0; i < place->sectors && on_disk; i++)
        if (place->sums[i] != checksum(on_disk + i * SECTOR_BYTES, SECTOR_BYTES))
            return i;
    for (unsigned i = 0; i < place->sectors; i++)
        if (place->sums[i] != zero_checksum)
            return i;
    return 0;
}
