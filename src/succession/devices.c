/* The cache and the mirror that a replace has put in. Each has a file named after its role. */
#include "succession/succession.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/error.h"
#include "os/state_folder.h"

#define TEXT_BYTES (OPTION_VALUE_BYTES + 128)

/* The one setting that describes the role's device. */
static const char *trait_of(enum role role)
{
    return role == ROLE_CACHE ? "cache-kind" : "mirror-lag";
}

static int keep(const char *folder, const struct dcd_options *options, enum role role)
{
    const struct region_options region = options_region(options, role);
    char trait[OPTION_VALUE_BYTES];
    char text[TEXT_BYTES];
    option_format(option_named(trait_of(role)), options, trait);
    (void)snprintf(text, sizeof text, "%" PRIu64 " %" PRIu64 " %" PRIu64 " %.32s\n%s",
                   region.offset, region.size, region.partition, trait,
                   options_have(options, role) ? region.path : NO_DEVICE);
    return state_folder_set(folder, role_word(role), text);
}

int succession_keep_device(const struct succession *succession, const struct dcd_options *options,
                           enum role role, struct dcd_error *error)
{
    if (!succession->folder)
        return 0;
    int result = keep(succession->folder, options, role);
    /* A mirror goes with its cache, and must not come back with the next. */
    if (!result && role == ROLE_CACHE && !options_have(options, ROLE_MIRROR))
        result = keep(succession->folder, options, ROLE_MIRROR);
    if (result)
        return FAIL(error, result,
                    "cannot keep the change in %s for the next server: %s; make room there, and "
                    "run this again",
                    succession->folder, strerror(-result));
    return 0;
}

static int parse(char *text, enum role role, struct dcd_options *options)
{
    struct region_options region = {0};
    uint64_t *const numbers[] = {&region.offset, &region.size, &region.partition};
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        *numbers[i] = strtoull(text, &text, 10);
    char *path = strchr(text, '\n');
    if (text[0] != ' ' || !path || !path[1] || strlen(path + 1) >= sizeof region.path)
        return -EBADMSG;
    *path++ = '\0';
    memcpy(region.path, path, strlen(path) + 1);
    options_set_region(options, role, &region);
    if (!options_have(options, ROLE_CACHE))
        options_set_region(options, ROLE_MIRROR, NULL);
    return dcd_options_set(options, trait_of(role), text + 1, NULL);
}

int succession_recall_devices(const char *folder, struct dcd_options *options,
                              struct dcd_error *error)
{
    for (enum role role = ROLE_CACHE; role < ROLE_COUNT; role++) {
        char text[TEXT_BYTES];
        int result = state_folder_get(folder, role_word(role), text, sizeof text);
        if (result == 0)
            result = parse(text, role, options);
        if (result && result != -ENODATA)
            return FAIL(error, result,
                        "cannot read %s/%s, which names the device that dcdctl replace put in: %s; "
                        "detach the disk and attach it again",
                        folder, role_word(role), strerror(-result));
    }
    return 0;
}
