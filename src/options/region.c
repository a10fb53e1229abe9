/* The options that name one device, taken together. */
#include <assert.h>
#include <string.h>

#include "options/table.h"

static const struct {
    const char *word;
    size_t field;
} roles[ROLE_COUNT] = {
    [ROLE_DATA] = {"data", offsetof(struct dcd_options, data)},
    [ROLE_CACHE] = {"cache", offsetof(struct dcd_options, cache)},
    [ROLE_MIRROR] = {"mirror", offsetof(struct dcd_options, mirror)},
};

const char *role_word(enum role role)
{
    return roles[role].word;
}

static const struct region_options *region_of(const struct dcd_options *options, enum role role)
{
    return (const struct region_options *)((const char *)options + roles[role].field);
}

/* The bits of those of its rows that lie at or after `from` in the region. */
static uint64_t bits_of(enum role role, size_t from)
{
    uint64_t bits = 0;
    for (size_t i = 0; option_at(i); i++) {
        const struct option_row *row = row_of(option_at(i));
        if (row->field >= roles[role].field + from &&
            row->field < roles[role].field + sizeof(struct region_options))
            bits |= row_bit(row);
    }
    return bits;
}

bool options_mention(const struct dcd_options *options, enum role role)
{
    return (options->set_directly | options->set_by_file) & bits_of(role, 0);
}

bool options_have(const struct dcd_options *options, enum role role)
{
    const char *path = region_of(options, role)->path;
    return path[0] ? strcmp(path, NO_DEVICE) != 0 : options_mention(options, role);
}

struct region_options options_region(const struct dcd_options *options, enum role role)
{
    struct region_options region = *region_of(options, role);
    if (!region.path[0])
        memcpy(region.path, options->data.path, sizeof region.path);
    return region;
}

void options_set_region(struct dcd_options *options, enum role role,
                        const struct region_options *region)
{
    static const struct region_options none = {NO_DEVICE, 0, SETTING_AUTO, 0};
    struct region_options *own = (struct region_options *)((char *)options + roles[role].field);
    *own = region ? *region : none;
    assert(own->path[0]);
    options->set_by_file &= ~bits_of(role, 0);
    options->set_directly |= bits_of(role, 0);
    if (!own->partition)
        options->set_directly &= ~bits_of(role, offsetof(struct region_options, partition));
}
