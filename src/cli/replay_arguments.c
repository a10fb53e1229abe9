#include "cli/replay_arguments.h"

#include <errno.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/error.h"
#include "options/options.h"

#define DEFAULT_DEPTH 32
#define NAME_BYTES 64

enum flag {
    FLAG_COMPARE,
    FLAG_JSON,
    FLAG_SYNC,
    FLAG_SKIP_BAD_LINES,
    FLAG_HTML, /* from here on, each takes a value */
    FLAG_FORMAT,
    FLAG_DEVICE,
    FLAG_LOGS,
    FLAG_DATA_DISK,
    FLAG_CACHE_DISK,
    FLAG_DEPTH,
    FLAG_JOBS,
    FLAG_COUNT
};

static const char *const flag_names[FLAG_COUNT] = {
    "--compare", "--json", "--sync",      "--skip-bad-lines", "--html",  "--format",
    "--device",  "--logs", "--data-disk", "--cache-disk",     "--depth", "--jobs"};

/* A config file may hold these, so that a server's own file can be tried. */
static const char *const device_options[] = {"data",           "cache",        "data-offset",
                                             "data-size",      "cache-offset", "data-partition",
                                             "cache-partition"};

struct parsing {
    struct replay_arguments *arguments;
    const char *flags[FLAG_COUNT]; /* their values, "" if they take none, or NULL */
    struct dcd_options options;
    struct dcd_error *error;
};

/* Copies what stands before any '=', and gives what stands after it, or NULL. */
static const char *split_argument(const char *argument, char name[NAME_BYTES])
{
    size_t length = strcspn(argument, "=");
    (void)snprintf(name, NAME_BYTES, "%.*s", (int)min_u64(length, NAME_BYTES - 1), argument);
    return argument[length] ? argument + length + 1 : NULL;
}

/* Gives how many arguments it took, or a negative errno. */
static int take_flag(struct parsing *parsing, const char *argument, const char *next)
{
    char name[NAME_BYTES];
    const char *value = split_argument(argument, name);
    struct suggestion suggestion = {.typed = name};
    enum flag flag = 0;

    for (; flag < FLAG_COUNT && strcmp(name, flag_names[flag]) != 0; flag++)
        suggestion_consider(&suggestion, flag_names[flag]);
    if (flag == FLAG_COUNT && option_named(name + strspn(name, "-")))
        return FAIL(parsing->error, -EINVAL, "%s is not a flag. Write %s=VALUE", name,
                    name + strspn(name, "-"));
    if (flag == FLAG_COUNT && suggestion.nearest)
        return FAIL(parsing->error, -EINVAL, "unknown flag %s. Did you mean %s?", name,
                    suggestion.nearest);
    if (flag == FLAG_COUNT)
        return FAIL(parsing->error, -EINVAL, "unknown flag %s. See dcdctl replay --help", name);
    if (flag < FLAG_HTML) {
        parsing->flags[flag] = "";
        return value ? FAIL(parsing->error, -EINVAL, "%s takes no value", name) : 1;
    }
    if (!value && (!next || strncmp(next, "--", 2) == 0))
        return FAIL(parsing->error, -EINVAL, "%s needs a value", name);
    parsing->flags[flag] = value ? value : next;
    return value ? 1 : 2;
}

static int add_size(struct study *study, uint64_t bytes, struct dcd_error *error)
{
    size_t place = 0;

    while (place < study->size_count && study->cache_sizes[place] < bytes)
        place++;
    if (place < study->size_count && study->cache_sizes[place] == bytes)
        return 0;
    if (study->size_count == STUDY_MAX_SIZES)
        return FAIL(error, -E2BIG, "cache-size lists more than %d sizes", STUDY_MAX_SIZES);
    memmove(&study->cache_sizes[place + 1], &study->cache_sizes[place],
            (study->size_count++ - place) * sizeof bytes);
    study->cache_sizes[place] = bytes;
    return 0;
}

static uint64_t cache_size(const struct dcd_options *options)
{
    return options->cache.size == SETTING_AUTO ? NEW_CACHE_BYTES : options->cache.size;
}

static int take_sizes(struct parsing *parsing, const char *list)
{
    char *copy = strdup(list);
    char *rest = copy;
    int result = copy ? 0 : FAIL(parsing->error, -ENOMEM, "out of memory");

    parsing->arguments->study.size_count = 0;
    while (!result && rest) {
        result =
            dcd_options_set(&parsing->options, "cache-size", strsep(&rest, ","), parsing->error);
        if (!result)
            result =
                add_size(&parsing->arguments->study, cache_size(&parsing->options), parsing->error);
    }
    free(copy);
    return result;
}

static int take_word(struct parsing *parsing, const char *argument)
{
    struct replay_arguments *arguments = parsing->arguments;
    char name[NAME_BYTES];
    const char *value = split_argument(argument, name);
    bool names_file = !arguments->trace_path && !option_named(name) && access(argument, F_OK) == 0;

    if (!value || names_file) {
        if (arguments->trace_path)
            return FAIL(parsing->error, -EINVAL,
                        "'%s' would be a second trace. Give one, and options as NAME=VALUE",
                        argument);
        arguments->trace_path = argument;
        return 0;
    }
    for (size_t i = 0; i < COUNT_OF(device_options); i++)
        if (same_word(name, device_options[i]))
            return FAIL(parsing->error, -EINVAL,
                        "%s= does not apply: a replay uses no real device. Choose models with "
                        "--data-disk and --cache-disk",
                        name);
    if (same_word(name, "cache-size"))
        return take_sizes(parsing, value);
    return options_set_argument(&parsing->options, argument, parsing->error);
}

static int read_count(const struct parsing *parsing, enum flag flag, unsigned most, unsigned *count)
{
    const char *text = parsing->flags[flag];
    uint64_t value = 0;

    if (!text)
        return 0;
    if (quantity_parse(QUANTITY_COUNT, text, &value) || value < 1 || value > most)
        return FAIL(parsing->error, -EINVAL, "%s %s: give a whole number from 1 to %u",
                    flag_names[flag], text, most);
    *count = (unsigned)value;
    return 0;
}

static int read_model(const struct parsing *parsing, enum flag flag, const char *usual,
                      union disk_model *model)
{
    const char *name = parsing->flags[flag] ? parsing->flags[flag] : usual;

    if (disk_model_find(name, model))
        return 0;
    return FAIL(parsing->error, -EINVAL, "%s %s: the models are " DISK_MODEL_NAMES "%s",
                flag_names[flag], name,
                flag == FLAG_CACHE_DISK ? "; 'same' puts the cache on the data disk" : "");
}

static int read_logs(const struct parsing *parsing, enum trace_logs *logs)
{
    const char *text = parsing->flags[FLAG_LOGS];

    if (!text)
        return 0;
    if (!same_word(text, "together") && !same_word(text, "in-turn"))
        return FAIL(parsing->error, -EINVAL, "--logs %s: give together or in-turn", text);
    *logs = same_word(text, "together") ? TRACE_LOGS_TOGETHER : TRACE_LOGS_IN_TURN;
    return 0;
}

static unsigned count_processors(void)
{
    cpu_set_t allowed;
    return sched_getaffinity(0, sizeof allowed, &allowed) ? 1 : (unsigned)CPU_COUNT(&allowed);
}

static int apply(const struct parsing *parsing)
{
    struct replay_arguments *arguments = parsing->arguments;
    struct study *study = &arguments->study;
    const char *const *flags = parsing->flags;

    arguments->json = flags[FLAG_JSON] != NULL;
    arguments->html_path = flags[FLAG_HTML];
    arguments->reading.format = flags[FLAG_FORMAT];
    arguments->reading.device = flags[FLAG_DEVICE];
    arguments->reading.skip_bad_lines = flags[FLAG_SKIP_BAD_LINES] != NULL;
    study->settings = parsing->options.settings;
    study->every_policy = flags[FLAG_COMPARE] != NULL;
    study->jobs = count_processors();
    study->rig.depth = DEFAULT_DEPTH;
    study->rig.nbd_round_trip = USUAL_NBD_ROUND_TRIP;
    study->rig.device_round_trip = USUAL_DEVICE_ROUND_TRIP;
    study->rig.synchronous = flags[FLAG_SYNC] != NULL;
    study->rig.one_disk = flags[FLAG_CACHE_DISK] && same_word(flags[FLAG_CACHE_DISK], "same");
    if (!study->size_count)
        study->cache_sizes[study->size_count++] = cache_size(&parsing->options);

    if (!arguments->trace_path)
        return FAIL(parsing->error, -EINVAL, "name a trace, or - for standard input");
    if (read_count(parsing, FLAG_DEPTH, PLAYER_MAX_DEPTH, &study->rig.depth) ||
        read_count(parsing, FLAG_JOBS, STUDY_MAX_JOBS, &study->jobs) ||
        read_logs(parsing, &arguments->reading.logs) ||
        read_model(parsing, FLAG_DATA_DISK, "hdd", &study->rig.data_disk) ||
        (!study->rig.one_disk &&
         read_model(parsing, FLAG_CACHE_DISK, "ssd", &study->rig.cache_disk)))
        return -EINVAL;
    return settings_check(&study->settings, parsing->error);
}

int replay_parse_arguments(int argc, char **argv, struct replay_arguments *arguments,
                           struct dcd_error *error)
{
    struct parsing parsing = {.arguments = arguments, .error = error};

    *arguments = (struct replay_arguments){0};
    options_init(&parsing.options);
    for (int i = 1; i < argc;) {
        bool is_flag = argv[i][0] == '-' && argv[i][1];
        int taken = is_flag ? take_flag(&parsing, argv[i], i + 1 < argc ? argv[i + 1] : NULL)
                            : take_word(&parsing, argv[i]);
        if (taken < 0)
            return taken;
        i += is_flag ? taken : 1;
    }
    return apply(&parsing);
}
