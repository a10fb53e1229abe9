#include "options_oracle.h"

#include <assert.h>
#include <string.h>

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
        assert(options_region(options, ROLE_CACHE).path[0] == '/');
        assert(options->cache.size >= SMALLEST_CACHE_BYTES);
        assert(options->settings.low_water <= options->settings.high_water);
        assert(options->settings.high_water <= 100);
    }
}
