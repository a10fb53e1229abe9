#include "control/control.h"

#include <errno.h>
#include <pthread.h>
#include <string.h>

#include "base/error.h"
#include "os/kernel_file.h"
#include "os/state_folder.h"

#define CHANGES_FILE "set"
#define CHANGES_BYTES 8192
#define MOST_OPTIONS 64

/* Two changes at once would each write back the other's old values. */
static pthread_mutex_t one_at_a_time = PTHREAD_MUTEX_INITIALIZER;

/* The changes that are kept in a folder. They point into `text`. */
struct kept {
    char text[CHANGES_BYTES];
    struct option_change changes[MOST_OPTIONS];
    size_t count;
};

static void read_kept(const char *folder, struct kept *kept)
{
    char *rest =
        kernel_text(folder, CHANGES_FILE, kept->text, sizeof kept->text) ? kept->text : NULL;
    kept->count = 0;
    for (char *value; kept->count < MOST_OPTIONS && (value = strsep(&rest, "\n"));) {
        const char *name = strsep(&value, "=");
        if (value && option_named(name)) /* another release may have had other options */
            kept->changes[kept->count++] = (struct option_change){name, value};
    }
}

static bool is_named(const struct option_info *option, const struct option_change *changes,
                     size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (option_named(changes[i].name) == option)
            return true;
    return false;
}

/* A watermark can move without being named. */
static int keep(const char *folder, const struct settings *before, const struct settings *after,
                const struct option_change *changes, size_t count, struct dcd_error *error)
{
    char was[OPTION_VALUE_BYTES];
    char is[OPTION_VALUE_BYTES];
    char lines[CHANGES_BYTES] = "";
    struct kept kept;
    read_kept(folder, &kept);
    for (size_t i = 0; option_at(i); i++) {
        const struct option_info *option = option_at(i);
        size_t used = strlen(lines);
        if (option_format_setting(option, before, was) &&
            option_format_setting(option, after, is) &&
            (strcmp(was, is) != 0 || is_named(option, changes, count) ||
             is_named(option, kept.changes, kept.count)))
            (void)snprintf(lines + used, sizeof lines - used, "%s=%.60s\n", option->name, is);
    }
    int result = state_folder_set(folder, CHANGES_FILE, lines);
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
    struct kept kept;
    read_kept(folder, &kept);
    return kept.count ? settings_change(settings, kept.changes, kept.count, error) : 0;
}
