/* Setting options: from the defaults, by name, and on a running disk. */
#include "options/options.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "base/error.h"
#include "options/table.h"

void options_init(struct dcd_options *options)
{
    memset(options, 0, sizeof *options);
    options->mirror.size = SETTING_AUTO;
    for (size_t i = 0; option_at(i); i++) {
        const struct option_info *option = option_at(i);
        if (option->fallback && row_store(row_of(option), options, option->fallback, NULL, NULL))
            assert(!"every default is a valid value");
    }
}

struct settings settings_default(void)
{
    struct dcd_options options;
    options_init(&options);
    return options.settings;
}

struct dcd_options *dcd_options_new(void)
{
    struct dcd_options *options = malloc(sizeof *options);
    if (options)
        options_init(options);
    return options;
}

void dcd_options_free(struct dcd_options *options)
{
    free(options);
}

void dcd_options_on_log(struct dcd_options *options, dcd_log_fn *log, void *context)
{
    options->log = log;
    options->log_context = context;
}

void dcd_options_on_progress(struct dcd_options *options, dcd_progress_fn *progress, void *context)
{
    options->progress = progress;
    options->progress_context = context;
}

void dcd_options_on_damage(struct dcd_options *options, dcd_damage_fn *damage, void *context)
{
    options->damage = damage;
    options->damage_context = context;
}

bool options_given(const struct dcd_options *options, const char *name)
{
    const struct option_info *option = option_named(name);
    return option && ((options->set_directly | options->set_by_file) & row_bit(row_of(option)));
}

bool options_given_directly(const struct dcd_options *options, const char *name)
{
    const struct option_info *option = option_named(name);
    return option && (options->set_directly & row_bit(row_of(option)));
}

/* A mark that was not given stays as in `before`, unless the other has moved past it. */
static void settle_marks(struct dcd_options *options, const struct settings *before)
{
    struct settings *settings = &options->settings;
    if (!options_given(options, "low-water"))
        settings->low_water = min_u64(before->low_water, settings->high_water);
    else if (!options_given(options, "high-water"))
        settings->high_water = max_u64(before->high_water, settings->low_water);
}

static int load_config(struct dcd_options *options, bool from_standard_input,
                       struct dcd_error *error)
{
    struct text_reader *reader;
    int result = text_open(from_standard_input ? "-" : options->config, &reader, error);
    if (result)
        return result;
    /* A pipe such as /dev/fd/63 has no folder that its writer could have meant. */
    struct stat status;
    bool is_file =
        !from_standard_input && stat(options->config, &status) == 0 && S_ISREG(status.st_mode);
    char folder[OPTION_VALUE_BYTES] = "";
    memcpy(folder, options->config, (size_t)(strrchr(options->config, '/') - options->config));
    result = config_read(options, reader, is_file ? folder : NULL, error);
    text_close(reader);
    return result;
}

static int set_row(struct dcd_options *options, const struct option_row *row, const char *value,
                   struct dcd_error *error)
{
    struct dcd_options changed = *options;
    int result = row_store(row, &changed, value, NULL, error);
    if (result)
        return result;

    /* Of two disks or files, the last is not to be taken on trust. */
    bool is_source = row->kind == VALUE_PATH && row->field != offsetof(struct dcd_options, control);
    if (is_source && (options->set_directly & row_bit(row))) {
        const char *first = (const char *)options + row->field;
        const char *second = (const char *)&changed + row->field;
        if (strcmp(first, second) == 0)
            return 0;
        return FAIL(error, -EINVAL, "%s is given twice, as %.400s and %.400s; give one",
                    row->info.name, first, second);
    }
    changed.set_directly |= row_bit(row);
    if (row->field == offsetof(struct dcd_options, config))
        result = load_config(&changed, strcmp(value, "-") == 0, error);
    if (!result)
        *options = changed;
    return result;
}

int dcd_options_set(struct dcd_options *options, const char *name, const char *value,
                    struct dcd_error *error)
{
    const struct option_row *row;
    int result = row_find(name ? name : "", &row, error);
    if (!result)
        result = set_row(options, row, value ? value : "", error);
    if (result)
        return result;
    struct settings defaults = settings_default();
    settle_marks(options, &defaults);
    return 0;
}

int dcd_options_get(const struct dcd_options *options, const char *name, char *value, size_t bytes,
                    struct dcd_error *error)
{
    const struct option_row *row;
    char text[OPTION_VALUE_BYTES];
    int result = row_find(name ? name : "", &row, error);
    if (result)
        return result;
    option_format(&row->info, options, text);
    if ((size_t)snprintf(value, bytes, "%s", text) >= bytes)
        return FAIL(error, -ERANGE, "the value of %s does not fit; give it %zu bytes",
                    row->info.name, strlen(text) + 1);
    return 0;
}

int options_set_argument(struct dcd_options *options, const char *argument, struct dcd_error *error)
{
    const char *equals = strchr(argument, '=');
    if (!equals && !option_named(argument))
        return FAIL(error, -EINVAL,
                    "'%.200s' is not an option; write NAME=VALUE, such as data=/dev/sdb", argument);
    char name[96];
    (void)snprintf(name, sizeof name, "%.*s", (int)min_u64(strcspn(argument, "="), sizeof name - 1),
                   argument);
    return dcd_options_set(options, name, equals ? equals + 1 : "", error);
}

int settings_change(struct settings *settings, const struct option_change *changes, size_t count,
                    struct dcd_error *error)
{
    struct dcd_options changed = {.settings = *settings};
    for (size_t i = 0; i < count; i++) {
        const struct option_row *row;
        int result = row_find(changes[i].name ? changes[i].name : "", &row, error);
        if (result)
            return result;
        if (!row->info.live)
            return FAIL(error, -EBUSY,
                        "%s cannot change while the disk is served; it needs a restart",
                        row->info.name);
        result = row_store(row, &changed, changes[i].value ? changes[i].value : "", NULL, error);
        if (result)
            return result;
        changed.set_directly |= row_bit(row);
    }
    settle_marks(&changed, settings);
    int result = settings_check(&changed.settings, error);
    if (!result)
        *settings = changed.settings;
    return result;
}
