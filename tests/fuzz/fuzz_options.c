/* Each line is an argument, given both at start-up and to a running disk. */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "options_oracle.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void try_argument(struct dcd_options *options, struct settings *live, char *argument)
{
    char *value = argument;
    const char *name = strsep(&value, "=");
    /* That would read whichever file the fuzzer names. Config files have their own fuzzer. */
    if (option_named(name) == option_named("config"))
        return;

    struct option_change change = {name, value};
    (void)settings_change(live, &change, 1, NULL);
    assert(live->low_water <= live->high_water);

    if (value)
        value[-1] = '=';
    uint64_t given = options->set_directly;
    struct dcd_error error = {""};
    if (options_set_argument(options, argument, &error))
        assert(error.message[0] && options->set_directly == given);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *text = strndup((const char *)data, size);
    struct dcd_options options;
    options_init(&options);
    struct settings live = options.settings;
    for (char *rest = text; rest;)
        try_argument(&options, &live, strsep(&rest, "\n"));
    require_round_trip(&options);
    free(text);
    return 0;
}
