/* Notes that a copy of a log is out of date. They hold whatever its run. */
#include "store/store.h"

#include <errno.h>
#include <string.h>

struct key {
    uint8_t bytes[NOTE_ID_BYTES];
};

/* It differs from the cache's own identity, under which a rescue keeps its note. */
static struct key key_of(const uint8_t cache_id[CACHE_ID_BYTES], uint32_t copy)
{
    struct key key;
    memcpy(key.bytes, cache_id, sizeof key.bytes);
    for (unsigned i = 0; i < sizeof copy; i++)
        key.bytes[NOTE_ID_BYTES - 1 - i] ^= (uint8_t)(copy >> 8 * i);
    key.bytes[NOTE_ID_BYTES - 1 - sizeof copy] ^= UINT8_MAX;
    return key;
}

int store_read_note(struct notebook *notebook, const uint8_t cache_id[CACHE_ID_BYTES],
                    uint32_t copy, bool *is_out_of_date)
{
    const struct key key = key_of(cache_id, copy);
    struct note note = {NOTE_NONE, 0};
    int result = notebook ? notebook->read(notebook, key.bytes, &note) : 0;
    *is_out_of_date = note.kind != NOTE_NONE;
    return result;
}

int store_write_note(struct notebook *notebook, const uint8_t cache_id[CACHE_ID_BYTES],
                     uint32_t copy, bool is_out_of_date)
{
    const struct key key = key_of(cache_id, copy);
    bool was = false;
    if (store_read_note(notebook, cache_id, copy, &was) == 0 && was == is_out_of_date)
        return 0;
    const struct note note = {is_out_of_date ? NOTE_RETIRED : NOTE_NONE, 0};
    return notebook ? notebook->write(notebook, key.bytes, &note) : -ENOTSUP;
}
