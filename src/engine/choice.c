/*
 * A replace leaves options that name the wrong cache, or none. So it keeps a note, under the data
 * disk's identity, of the one cache that may serve that disk. A stop that drains removes it.
 */
#include "engine/internal.h"

#include "base/id_hash.h"

struct disk_key {
    uint8_t bytes[NOTE_ID_BYTES];
};

static struct disk_key key_of(const struct device *disk)
{
    uint64_t id = disk->hardware_id ? disk->hardware_id : id_hash_text(0, disk->name);
    struct disk_key key = {{0}};
    for (unsigned i = 0; i < sizeof id; i++)
        key.bytes[NOTE_ID_BYTES - 1 - i] = (uint8_t)(id >> 8 * i);
    return key;
}

static int read_choice(struct notebook *notebook, const struct device *disk, struct choice *choice)
{
    const struct disk_key key = key_of(disk);
    struct note note = {NOTE_NONE, 0};
    int result = notebook ? notebook->read(notebook, key.bytes, &note) : 0;
    *choice = note.kind == NOTE_NONE
                  ? NO_CHOICE
                  : (struct choice){(uint32_t)(note.run >> 32), (uint32_t)note.run};
    return result;
}

int choice_read(const struct engine_setup *setup, struct choice *choice, struct dcd_error *error)
{
    int result = read_choice(setup->notebook, setup->data, choice);
    if (result)
        return FAIL(error, result,
                    "%s may have been given another cache, but the note of that cannot be read: "
                    "%s. Run as the user who served it",
                    setup->data->name, strerror(-result));
    return 0;
}

int choice_check(const struct engine_setup *setup, struct choice choice, const uint8_t *cache_id,
                 struct dcd_error *error)
{
    if (choice.cache == 0 || (cache_id && choice.cache == short_id(cache_id)))
        return 0;
    return FAIL(error, -ESTALE,
                "%s needs the cache whose identity begins with %08" PRIx32
                ", which it had at its last dcdctl replace, and not %s. Give that cache. If it is "
                "lost, run dcdctl check --accept-disk, and check the file system",
                setup->data->name, choice.cache, setup->cache ? setup->cache->name : "cache=none");
}

int choice_write(struct notebook *notebook, const struct device *disk, struct choice choice)
{
    const struct disk_key key = key_of(disk);
    const struct note note = {choice.cache ? NOTE_CACHED : NOTE_NONE,
                              (uint64_t)choice.cache << 32 | choice.replaced};
    struct choice found;
    if (!notebook || (read_choice(notebook, disk, &found) == 0 && found.cache == choice.cache))
        return 0;
    return notebook->write(notebook, key.bytes, &note);
}

int choice_change(const struct engine *engine, struct choice choice, struct dcd_error *error)
{
    const struct device *disk = engine->context.data.device;
    struct choice found;
    int result = choice_write(engine->notebook, disk, choice);
    if (result == 0)
        return 0;
    if (read_choice(engine->notebook, disk, &found) || found.cache != 0)
        return FAIL(error, result,
                    "the note of which cache %s has cannot be changed: %s. Make its folder "
                    "writable, and run this again",
                    disk->name, strerror(-result));
    env_log(engine->context.env, DCD_LOG_WARNING,
            "no note could be kept of which cache %s has: %s. Change its options at once, since a "
            "start with cache=none would miss dirty data",
            disk->name, strerror(-result));
    return 0;
}
