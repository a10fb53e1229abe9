#include "options_oracle.h"

#include <assert.h>
#include <string.h>

static void require_sound_copy(const struct dcd_options *options, enum role role)
{
    const struct region_options region = options_region(options, role);
    bool has_bounds = region.offset || region.size != SETTING_AUTO;
    if (options_have(options, role))
        assert(region.path[0] == '/' && !(region.partition && has_bounds));
    else
        assert(!region.partition && !has_bounds);
}

void require_round_trip(const struct dcd_options *options)
{
    struct dcd_options again;
    options_init(&again);
    for (size_t i = 0; option_at(i); i++) {
        const struct option_info *option = option_at(i);
        if (!options_given(options, option->name) || strcmp(option->name, "config") == 0)
            continue;
        char first[OPTION_VALUE_BYTES];
        char second[OPTION_VALUE_BYTES];
        option_format(option, options, first);
        int result = dcd_options_set(&again, option->name, first, NULL);
        option_format(option, &again, second);
        assert(result == 0 && strcmp(first, second) == 0);
    }
    if (options_check(options, NULL) == 0) {
        assert(options->data.path[0] == '/' || is_nbd_uri(options->data.path));
        require_sound_copy(options, ROLE_CACHE);
        require_sound_copy(options, ROLE_MIRROR);
        assert(options_have(options, ROLE_CACHE) || !options_have(options, ROLE_MIRROR));
        assert(options_have(options, ROLE_CACHE) || strcmp(options->cache.path, NO_DEVICE) == 0);
        assert(options->cache.size >= SMALLEST_CACHE_BYTES);
        assert(options->settings.low_water <= options->settings.high_water);
        assert(options->settings.high_water <= 100);
    }
}
