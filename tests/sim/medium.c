#include "medium.h"

#include <stdlib.h>
#include <string.h>

struct unflushed {
    uint64_t write, sector;
    const struct sector *content;
};

const struct sector zero_sector;

void sector_fill(struct sector *sector, uint64_t stamp)
{
    uint64_t words[SECTOR_BYTES / sizeof(uint64_t)];
    uint64_t word = scatter(stamp);
    for (size_t i = 0; i < COUNT_OF(words); i++)
        words[i] = word * (2 * i + 1);
    memcpy(sector->bytes, words, sizeof words);
}

static void start_afresh(struct medium *medium, uint64_t sectors)
{
    medium->sectors = sectors;
    medium->safe = resize_or_die(medium->safe, sectors, sizeof(void *));
    medium->visible = resize_or_die(medium->visible, sectors, sizeof(void *));
    medium->unflushed_count = 0;
    medium->writes = 0;
    arena_rewind(&medium->arena);
}

static void add_unflushed(struct medium *medium, struct unflushed entry)
{
    if (medium->unflushed_count == medium->unflushed_capacity) {
        medium->unflushed_capacity = 2 * medium->unflushed_capacity + 256;
        medium->unflushed =
            resize_or_die(medium->unflushed, medium->unflushed_capacity, sizeof entry);
    }
    medium->unflushed[medium->unflushed_count++] = entry;
}

void medium_blank(struct medium *medium, uint64_t sectors)
{
    start_afresh(medium, sectors);
    for (uint64_t i = 0; i < sectors; i++)
        medium_replace(medium, i, &zero_sector);
}

void medium_copy(struct medium *copy, const struct medium *original)
{
    start_afresh(copy, original->sectors);
    memcpy(copy->safe, original->safe, copy->sectors * sizeof(void *));
    memcpy(copy->visible, original->visible, copy->sectors * sizeof(void *));
    for (size_t i = 0; i < original->unflushed_count; i++)
        add_unflushed(copy, original->unflushed[i]);
    copy->writes = original->writes;
}

void medium_free(struct medium *medium)
{
    free(medium->safe);
    free(medium->visible);
    free(medium->unflushed);
    arena_free(&medium->arena);
}

void medium_read(const struct medium *medium, void *buffer, uint64_t first, uint64_t count)
{
    struct sector *sectors = buffer;
    for (uint64_t i = 0; i < count; i++)
        memmove(&sectors[i], medium->visible[first + i], SECTOR_BYTES);
}

static struct sector *keep(struct medium *medium, const struct sector *content)
{
    return memmove(arena_take(&medium->arena, SECTOR_BYTES), content, SECTOR_BYTES);
}

void medium_write(struct medium *medium, const void *buffer, uint64_t first, uint64_t count)
{
    const struct sector *sectors = buffer;
    medium->writes++;
    for (uint64_t i = 0; i < count; i++) {
        const struct sector *content = sectors ? keep(medium, &sectors[i]) : &zero_sector;
        medium->visible[first + i] = content;
        add_unflushed(medium, (struct unflushed){medium->writes, first + i, content});
    }
}

void medium_flush(struct medium *medium, uint64_t last_write)
{
    size_t left = 0;
    for (size_t i = 0; i < medium->unflushed_count; i++) {
        struct unflushed entry = medium->unflushed[i];
        if (entry.write <= last_write)
            medium->safe[entry.sector] = entry.content;
        else
            medium->unflushed[left++] = entry;
    }
    medium->unflushed_count = left;
}

/* Tossing a coin for each sector would almost never leave a large write whole. */
enum fate {
    LOSE_ALL,
    KEEP_ALL,
    KEEP_SOME_WRITES,
    KEEP_SOME_SECTORS,
    KEEP_EARLIER_SECTORS,
    KEEP_LATER_WRITES,
    LOSE_ONE_WRITE,
    LOSE_ONE_SECTOR,
    FATE_COUNT
};

static bool survives(enum fate fate, const struct unflushed *entry, const struct unflushed *chosen,
                     uint64_t salt)
{
    switch (fate) {
    case KEEP_ALL:
        return true;
    case KEEP_SOME_WRITES:
        return scatter(salt + entry->write) & 1;
    case KEEP_SOME_SECTORS:
        return scatter(salt + scatter(entry->write) + entry->sector) & 1;
    case KEEP_EARLIER_SECTORS:
        return entry < chosen;
    case KEEP_LATER_WRITES:
        return entry->write >= chosen->write;
    case LOSE_ONE_WRITE:
        return entry->write != chosen->write;
    case LOSE_ONE_SECTOR:
        return entry != chosen;
    default:
        return false;
    }
}

void medium_lose_power(struct medium *medium, struct random *random)
{
    if (!medium->unflushed_count)
        return;
    enum fate fate = (enum fate)random_below(random, FATE_COUNT);
    const struct unflushed *chosen =
        &medium->unflushed[random_below(random, medium->unflushed_count)];
    uint64_t salt = random_next(random);
    for (size_t i = 0; i < medium->unflushed_count; i++) {
        const struct unflushed *entry = &medium->unflushed[i];
        if (survives(fate, entry, chosen, salt))
            medium->safe[entry->sector] = entry->content;
        medium->visible[entry->sector] = medium->safe[entry->sector];
    }
    medium->unflushed_count = 0;
}

void medium_tear(struct medium *medium, size_t sectors)
{
    for (size_t i = 0; i < medium->unflushed_count && i < sectors; i++)
        medium->safe[medium->unflushed[i].sector] = medium->unflushed[i].content;
    medium->unflushed_count = 0;
    for (uint64_t sector = 0; sector < medium->sectors; sector++)
        medium->visible[sector] = medium->safe[sector];
}

void medium_abandon_writes(struct medium *medium)
{
    medium->unflushed_count = 0;
}

void medium_replace(struct medium *medium, uint64_t sector, const struct sector *content)
{
    medium->safe[sector] = medium->visible[sector] = content;
}

void medium_flip_bit(struct medium *medium, uint64_t sector, uint64_t bit)
{
    struct sector *content = keep(medium, medium->visible[sector]);
    content->bytes[bit / 8] ^= (uint8_t)(1U << bit % 8);
    medium_replace(medium, sector, content);
}
