/*
 * The devices that hold a log: a cache, and perhaps its mirror. This finds out which copies count,
 * and marks those that must not. Nothing here takes the mutex, and all of it waits for devices.
 */
#ifndef DCD_STORE_STORE_H
#define DCD_STORE_STORE_H

#include "base/device.h"
#include "base/env.h"
#include "base/notebook.h"
#include "base/status.h"
#include "format/format.h"

/* One device. */

struct found_superblock {
    struct superblock super;
    unsigned copy;      /* the one that counts */
    bool other_damaged; /* and the other is of no use */
};

/* Says whether another format has been made over the cache, given each copy's decoding result. */
bool superblock_is_overlaid(const struct device *device, const int results[2]);
/*
 * Gives -ENODATA if the device holds no cache, -EUCLEAN if both copies are damaged, and
 * -EPROTONOSUPPORT if it is too new.
 */
int superblock_find(struct env *env, struct device *device, struct found_superblock *found,
                    struct dcd_error *error);
/* Writes both copies, on a device that no log is using. */
int superblock_stamp(struct env *env, struct device *device, const struct superblock *super);
/* Turns it into that of an unfinished or a retired copy. `successor` may be "". */
void superblock_make_unused(struct superblock *super, enum cache_state state,
                            const char *successor);

/* The pair. */

enum side {
    SIDE_CACHE,
    SIDE_MIRROR,
    SIDES
};

static inline enum side other_side(enum side side)
{
    return side == SIDE_CACHE ? SIDE_MIRROR : SIDE_CACHE;
}

struct store {
    struct env *env;
    struct notebook *notebook;     /* or NULL */
    struct device *devices[SIDES]; /* the mirror's may be NULL */
    bool has_failed[SIDES];        /* so it is taken for missing, and not touched */
    bool may_lack_one;
    uint32_t replaced; /* the short_id of a cache whose copies are all out of date; or 0 */
};

/* The first digits of a cache's identity. It is never 0. */
static inline uint32_t short_id(const uint8_t id[CACHE_ID_BYTES])
{
    uint32_t digits = (uint32_t)id[0] << 24 | (uint32_t)id[1] << 16 | (uint32_t)id[2] << 8 | id[3];
    return digits ? digits : 1;
}

struct found_copies {
    enum standing standing[SIDES];
    struct found_superblock found[SIDES]; /* unless it is missing */
    enum side newest;                     /* of those that are current */
};

/* Fails unless a copy is current. Gives -ESTALE if that is for being replaced or left behind. */
int store_find(const struct store *store, struct found_copies *copies, struct dcd_error *error);
/* Whether the device could hold this side of a log. */
int store_check_fit(const struct device *device, enum side side, const struct geometry *geometry,
                    struct dcd_error *error);

/*
 * A copy that was left behind cannot know it, so a note says so. `copy` is its own number in the
 * cache's membership. Without a notebook there are none, and none can be written.
 */
int store_read_note(struct notebook *notebook, const uint8_t cache_id[CACHE_ID_BYTES],
                    uint32_t copy, bool *is_out_of_date);
int store_write_note(struct notebook *notebook, const uint8_t cache_id[CACHE_ID_BYTES],
                     uint32_t copy, bool is_out_of_date);

#endif
