/*
 * Which copies of a log count. Generations never decide that, since a copy that was left behind may
 * have gone further on its own. Only a copy's own word does, that it went on alone, or a note.
 */
#include "store/store.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "base/error.h"

static const char *const words[SIDES] = {"cache", "mirror"};

struct search {
    const struct store *store;
    struct found_copies *copies;
    int codes[SIDES]; /* why it is not current, with `causes` */
    struct dcd_error causes[SIDES];
};

int store_check_fit(const struct device *device, enum side side, const struct geometry *geometry,
                    struct dcd_error *error)
{
    if (geometry->total_bytes > device->size && side == SIDE_MIRROR)
        return FAIL(error, -EINVAL,
                    "the mirror %s is too small: it has %" PRIu64 " bytes, and the cache takes "
                    "%" PRIu64 ". Give a larger mirror, or a smaller cache-size",
                    device->name, device->size, geometry->total_bytes);
    if (geometry->total_bytes > device->size)
        return FAIL(
            error, -EINVAL,
            "%s has %" PRIu64 " bytes, but the cache on it was made with %" PRIu64
            ". Check cache-size, or give up what it holds with dcdctl format --discard-dirty",
            device->name, device->size, geometry->total_bytes);
    if (device->block_bytes > geometry->align_blocks * BLOCK_BYTES)
        return FAIL(error, -EINVAL,
                    "%s has larger blocks than the device that this cache was made on. Drain the "
                    "cache there, then format it here",
                    device->name);
    return 0;
}

static int refuse_retired(const struct device *device, enum side side, const char *successor,
                          struct dcd_error *error)
{
    const char *word = words[side];
    if (!successor[0])
        return FAIL(error, -ESTALE,
                    "the %s %s is retired: dcdctl replace took it out, and put none in. Give "
                    "%s=none, or whatever was added since. To use it again, format it",
                    word, device->name, word);
    return FAIL(error, -ESTALE,
                "the %s %s is retired: it was replaced by %s. Give that as the %s. To use this "
                "device again, format it",
                word, device->name, successor, word);
}

static void demote(struct search *search, enum side side, enum standing standing)
{
    const char *name = search->store->devices[side]->name;
    search->copies->standing[side] = standing;
    search->codes[side] = -ESTALE;
    if (standing == STANDING_UNFINISHED)
        error_describe(&search->causes[side],
                       "%s holds nothing yet, since a replace or a fill was interrupted. Start "
                       "with the devices that were in use before, and run that again",
                       name);
    else
        error_describe(&search->causes[side],
                       "%s is out of date: the disk has gone on without it, from its other copy or "
                       "with another cache. Give that one. If it is lost too, format a new cache "
                       "and check the file system",
                       name);
}

/* Gives what rules out any start. */
static int examine(struct search *search, enum side side, struct dcd_error *error)
{
    const struct store *store = search->store;
    struct device *device = store->devices[side];
    const struct superblock *super = &search->copies->found[side].super;
    struct dcd_error *cause = &search->causes[side];
    int result = store->has_failed[side]
                     ? FAIL(cause, -EIO, "%s has failed. Check the device", device->name)
                     : superblock_find(store->env, device, &search->copies->found[side], cause);
    search->codes[side] = result;
    search->copies->standing[side] = result ? STANDING_MISSING : STANDING_CURRENT;
    if (result == -EPROTONOSUPPORT || result == -ENOMEM)
        return FAIL(error, result, "%s", cause->message);
    if (result)
        return 0;
    if (super->state == CACHE_RETIRED)
        return refuse_retired(device, side, super->successor, error);

    bool is_noted = false;
    result = store_read_note(store->notebook, super->id, super->member.own, &is_noted);
    if (result)
        return FAIL(error, result,
                    "the %s %s may be out of date, but the note of that cannot be read: %s. Run "
                    "as the user who served it, or format it anew with dcdctl format "
                    "--discard-dirty",
                    words[side], device->name, strerror(-result));
    if (super->state == CACHE_UNFINISHED)
        demote(search, side, STANDING_UNFINISHED);
    else if (is_noted || short_id(super->id) == store->replaced)
        demote(search, side, STANDING_OUT_OF_DATE);
    return 0;
}

static bool names(const struct superblock *one, const struct superblock *other)
{
    return memcmp(one->id, other->id, CACHE_ID_BYTES) == 0 && one->member.partner != 0 &&
           one->member.partner == other->member.own;
}

/* Both seem current. */
static int compare(struct search *search, struct dcd_error *error)
{
    const struct superblock *cache = &search->copies->found[SIDE_CACHE].super;
    const struct superblock *mirror = &search->copies->found[SIDE_MIRROR].super;
    const char *cache_name = search->store->devices[SIDE_CACHE]->name;
    const char *mirror_name = search->store->devices[SIDE_MIRROR]->name;
    if (cache->member.is_alone && mirror->member.is_alone &&
        memcmp(cache->id, mirror->id, CACHE_ID_BYTES) == 0)
        return FAIL(error, -EXDEV,
                    "%s and %s have each been used without the other, so at most one is current. "
                    "Give the one that was used last as the cache, with no mirror, and check the "
                    "file system",
                    cache_name, mirror_name);
    if ((!cache->member.is_alone && !names(cache, mirror)) ||
        (!mirror->member.is_alone && !names(mirror, cache)) ||
        (cache->member.is_alone && mirror->member.is_alone))
        return FAIL(error, -EXDEV,
                    "%s and %s are not the two halves of one mirror. Check both names; dcdctl info "
                    "gives each one's identity",
                    cache_name, mirror_name);
    if (cache->member.is_alone || mirror->member.is_alone)
        demote(search, cache->member.is_alone ? SIDE_MIRROR : SIDE_CACHE, STANDING_OUT_OF_DATE);
    else if (cache->member.is_mirror)
        return FAIL(error, -EXDEV, "%s is the mirror of %s, and not its cache. Swap the two",
                    cache_name, mirror_name);
    return 0;
}

/* The other side is to be filled from the current one, so it must have room. */
static void check_fillable(struct search *search, enum side side)
{
    struct found_copies *copies = search->copies;
    const struct geometry *geometry = &copies->found[other_side(side)].super.geometry;
    if (copies->standing[side] != STANDING_UNFINISHED &&
        copies->standing[side] != STANDING_OUT_OF_DATE)
        return;
    int result =
        store_check_fit(search->store->devices[side], side, geometry, &search->causes[side]);
    if (result)
        copies->standing[side] = STANDING_MISSING;
}

/* Only `side` is current. Its partner may have gone on without it, so nothing is assumed. */
static int check_alone(const struct search *search, enum side side, struct dcd_error *error)
{
    const struct found_copies *copies = search->copies;
    const struct superblock *super = &copies->found[side].super;
    enum side other = other_side(side);
    enum standing standing = copies->standing[other];
    const char *name = search->store->devices[side]->name;
    bool was_joining = standing == STANDING_UNFINISHED && names(super, &copies->found[other].super);
    if (search->store->may_lack_one || was_joining ||
        (super->member.is_alone && standing != STANDING_MISSING))
        return 0;

    const char *cost = super->member.is_mirror && super->member.lags && !super->member.is_alone &&
                               super->state == CACHE_RUNNING
                           ? ", which loses what it lagged behind"
                           : "";
    if (standing == STANDING_NONE)
        return FAIL(error, -ENXIO,
                    "%s is one copy of a mirrored log, and the other is not given. Give both, as "
                    "cache and mirror. If that one is lost, degraded=true starts from this one%s",
                    name, cost);
    const char *cause = search->causes[other].message;
    const char *remedy = strstr(cause, ". ");
    return FAIL(error, -ENXIO,
                "the %s is missing: %.*s. Bring it back, or start from %s alone with "
                "degraded=true%s, and then run dcdctl replace",
                words[other], remedy ? (int)(remedy - cause) : (int)strlen(cause), cause, name,
                cost);
}

static int choose(struct search *search, struct dcd_error *error)
{
    struct found_copies *copies = search->copies;
    bool cache_counts = copies->standing[SIDE_CACHE] == STANDING_CURRENT;
    bool mirror_counts = copies->standing[SIDE_MIRROR] == STANDING_CURRENT;
    if (!cache_counts && !mirror_counts) {
        bool mirror_says_more = copies->standing[SIDE_MIRROR] > copies->standing[SIDE_CACHE];
        enum side side = mirror_says_more ? SIDE_MIRROR : SIDE_CACHE;
        return FAIL(error, search->codes[side], "%s", search->causes[side].message);
    }
    for (enum side side = 0; side < SIDES; side++) {
        int result = copies->standing[side] == STANDING_CURRENT
                         ? store_check_fit(search->store->devices[side], side,
                                           &copies->found[side].super.geometry, error)
                         : 0;
        if (result)
            return result;
    }
    if (cache_counts && mirror_counts) {
        bool mirror_is_newer = copies->found[SIDE_MIRROR].super.generation >
                               copies->found[SIDE_CACHE].super.generation;
        copies->newest = mirror_is_newer ? SIDE_MIRROR : SIDE_CACHE;
        return 0;
    }
    copies->newest = cache_counts ? SIDE_CACHE : SIDE_MIRROR;
    check_fillable(search, other_side(copies->newest));
    return check_alone(search, copies->newest, error);
}

int store_find(const struct store *store, struct found_copies *copies, struct dcd_error *error)
{
    struct search search = {.store = store, .copies = copies};
    copies->standing[SIDE_MIRROR] = STANDING_NONE;
    int result = examine(&search, SIDE_CACHE, error);
    if (result == 0 && store->devices[SIDE_MIRROR])
        result = examine(&search, SIDE_MIRROR, error);
    if (result == 0 && copies->standing[SIDE_CACHE] == STANDING_CURRENT &&
        copies->standing[SIDE_MIRROR] == STANDING_CURRENT)
        result = compare(&search, error);
    return result ? result : choose(&search, error);
}
