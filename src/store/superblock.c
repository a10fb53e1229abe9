/* The two superblocks of one device. */
#include "store/store.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "base/error.h"

struct copies {
    uint8_t block[BLOCK_BYTES];
    struct superblock super[2];
    int result[2];
};

static int read_copy(struct device *device, struct copies *copies, unsigned copy)
{
    uint64_t offset = copy * SUPERBLOCK_SPACING;
    if (offset + BLOCK_BYTES > device->size)
        return -ENODATA;
    for (int attempt = 0; attempt < IO_ATTEMPTS; attempt++)
        if (device_read(device, copies->block, BLOCK_BYTES, offset) == 0)
            return superblock_decode(&copies->super[copy], copies->block);
    return -EIO;
}

static int explain_absence(const struct device *device, const struct copies *copies,
                           struct dcd_error *error)
{
    const int *result = copies->result;
    if (result[0] == -EIO || result[1] == -EIO)
        return FAIL(error, -EIO, "%s cannot be read. Check the device and its connection",
                    device->name);
    if (result[0] == -ENODATA && result[1] == -ENODATA)
        return FAIL(error, -ENODATA,
                    "%s holds no dcd cache. Check that data and cache are not swapped, or make a "
                    "cache with dcdctl format (and --force, if it is not blank)",
                    device->name);
    return FAIL(error, -EUCLEAN,
                "both superblocks of %s are damaged, or of a newer format. Restore the cache, or "
                "give up its dirty data with dcdctl format --discard-dirty",
                device->name);
}

bool superblock_is_overlaid(const struct device *device, const int results[2])
{
    if (!device->signature[0])
        return false;
    if (results[0] == -ENODATA)
        return true;
    /* Further on it may be a client's data, and inside a sound superblock it is chance. */
    uint64_t copy = device->signature_offset / SUPERBLOCK_SPACING;
    return copy < 2 &&
           (results[copy] != 0 || device->signature_offset % SUPERBLOCK_SPACING >= BLOCK_BYTES);
}

static int choose(const struct device *device, const struct copies *copies,
                  struct found_superblock *found, struct dcd_error *error)
{
    const int *result = copies->result;
    if (superblock_is_overlaid(device, result))
        return FAIL(error, -ENODATA,
                    "%s holds %s, not a dcd cache. Check that data and cache are not swapped, or "
                    "overwrite it with dcdctl format --force",
                    device->name, device->signature);
    for (unsigned copy = 0; copy < 2; copy++)
        if (result[copy] == -EPROTONOSUPPORT)
            return FAIL(error, -EPROTONOSUPPORT,
                        "%s has cache format version %" PRIu32 " with feature flags %#" PRIx64
                        ", which this dcd does not know. Use the newer dcd that wrote it",
                        device->name, copies->super[copy].version, copies->super[copy].features);
    if (result[0] && result[1])
        return explain_absence(device, copies, error);

    found->other_damaged = result[0] || result[1];
    if (found->other_damaged)
        found->copy = result[0] ? 1 : 0;
    else
        found->copy = copies->super[1].generation > copies->super[0].generation ? 1 : 0;
    found->super = copies->super[found->copy];
    return 0;
}

int superblock_find(struct env *env, struct device *device, struct found_superblock *found,
                    struct dcd_error *error)
{
    struct copies *copies = env->allocate(env, sizeof *copies);
    if (!copies)
        return FAIL(error, -ENOMEM, "out of memory. Free some and try again");
    for (unsigned copy = 0; copy < 2; copy++)
        copies->result[copy] = read_copy(device, copies, copy);
    int result = choose(device, copies, found, error);
    env->release(env, copies);
    return result;
}

int superblock_stamp(struct env *env, struct device *device, const struct superblock *super)
{
    uint64_t bytes = max_u64(super->geometry.align_blocks * BLOCK_BYTES, device->block_bytes);
    struct found_superblock found;
    int result = superblock_find(env, device, &found, NULL);
    /* Invariant 4: the copy that counts is the last to be touched. */
    unsigned first = result == 0 ? 1 - found.copy : 0;
    uint8_t *block = result == -ENOMEM ? NULL : env->allocate(env, bytes);
    if (!block)
        return -ENOMEM;
    superblock_encode(super, block);
    result = 0;
    for (unsigned i = 0; i < 2 && result == 0; i++) {
        struct io_request request = {IO_WRITE, (first + i) % 2 * SUPERBLOCK_SPACING, bytes, block,
                                     0};
        result = device_run(
            device, &(struct io_batch){.requests = &request, .count = 1, .then_flush = true});
    }
    env->release(env, block);
    return result;
}

void superblock_make_unused(struct superblock *super, enum cache_state state, const char *successor)
{
    superblock_set_features(super, super->features | FEATURE_UNUSED);
    super->state = state;
    super->fingerprint.count = 0;
    (void)snprintf(super->successor, sizeof super->successor, "%s", successor);
}
