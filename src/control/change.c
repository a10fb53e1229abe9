#include "control/change.h"

#include <errno.h>
#include <pthread.h>
#include <string.h>

#include "base/error.h"
#include "io/state_folder.h"

#define SHORT_TEXT_BYTES 64
#define MOST_OPTIONS 64

/* Two changes at once would each write back the other's old values. */
static pthread_mutex_t one_at_a_time = PTHREAD_MUTEX_INITIALIZER;

struct file_name {
    char text[SHORT_TEXT_BYTES];
};

static struct file_name file_of(const struct option_info *option)
{
    struct file_name name;
    (void)snprintf(name.text, sizeof name.text, "set.%s", option->name);
    return name;
}

static bool is_named(const struct option_info *option, const struct option_change *changes,
                     size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (option_named(changes[i].name) == option)
            return true;
    return false;
}

/* A water mark can move without being named. */
static int keep(const char *folder, const struct settings *before, const struct settings *after,
                const struct option_change *changes, size_t count, struct dcd_error *error)
{
    char was[OPTION_VALUE_BYTES];
    char is[OPTION_VALUE_BYTES];
    int result = 0;
    for (size_t i = 0; option_at(i) && !result; i++) {
        const struct option_info *option = option_at(i);
        if (option_format_setting(option, before, was) &&
            option_format_setting(option, after, is) &&
            (strcmp(was, is) != 0 || is_named(option, changes, count)))
            result = state_folder_set(folder, file_of(option).text, is);
    }
    if (result)
        return FAIL(error, result,
                    "cannot keep the change in %s for the next server: %s; make room there", folder,
                    strerror(-result));
    return 0;
}

int change_running_disk(struct engine *engine, const char *folder,
                        const struct option_change *changes, size_t count, struct dcd_error *error)
{
    struct engine_status status;

    pthread_mutex_lock(&one_at_a_time);
    engine_status(engine, &status);
    struct settings settings = status.settings;
    int result = settings_change(&settings, changes, count, error);
    if (!result && folder)
        result = keep(folder, &status.settings, &settings, changes, count, error);
    if (!result)
        engine_reconfigure(engine, &settings);
    pthread_mutex_unlock(&one_at_a_time);
    return result;
}

int change_again(const char *folder, struct settings *settings, struct dcd_error *error)
{
    struct option_change changes[MOST_OPTIONS];
    char values[MOST_OPTIONS][SHORT_TEXT_BYTES];
    size_t count = 0;
    for (size_t i = 0; option_at(i); i++) {
        const struct option_info *option = option_at(i);
        if (state_folder_get(folder, file_of(option).text, values[i], sizeof values[i]) == 0)
            changes[count++] = (struct option_change){option->name, values[i]};
    }
    return count ? settings_change(settings, changes, count, error) : 0;
}
