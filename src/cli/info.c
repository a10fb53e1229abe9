/* dcdctl info */
#include <jansson.h>
#include <stdlib.h>
#include <string.h>

#include "base/human.h"
#include "cli/job.h"
#include "control/status/status.h"

#define AS_JSON 0x1U

static uint64_t number(const json_t *info, const char *key)
{
    return (uint64_t)json_integer_value(json_object_get(info, key));
}

static bool truth(const json_t *info, const char *key)
{
    return json_is_true(json_object_get(info, key));
}

static const char *pairing(const json_t *info)
{
    if (json_is_null(json_object_get(info, "data_disk_matches")))
        return "not given, so not compared";
    if (truth(info, "data_disk_matches"))
        return "the one given matches";
    return "the one given is ANOTHER DISK, or was changed without dcd";
}

static const char *verdict(const json_t *info)
{
    if (truth(info, "hidden_damage") || number(info, "lost_bytes"))
        return "The cache is damaged. `dcdctl check` lists what is lost.";
    if (number(info, "dirty_bytes"))
        return "The data disk is incomplete without this cache. `dcdctl drain` completes it.";
    return "The data disk needs nothing from this cache.";
}

static const char *copy_state(const json_t *mirror, const char *key)
{
    static const struct {
        const char *state, *words;
    } states[] = {{"current", "up to date"},
                  {"not_given", "not given"},
                  {"missing", "MISSING"},
                  {"out_of_date", "OUT OF DATE"},
                  {"unfinished", "NOT YET FILLED"}};
    const char *state = status_string(mirror, key);

    for (size_t i = 0; i < COUNT_OF(states); i++)
        if (strcmp(state, states[i].state) == 0)
            return states[i].words;
    return state;
}

static void print_mirror(const json_t *mirror)
{
    printf("Mirror      %s, %s", copy_state(mirror, "state"),
           truth(mirror, "lags") ? "with a lag" : "with no lag");
    if (strcmp(status_string(mirror, "cache_state"), "current") != 0)
        printf("; the cache is %s", copy_state(mirror, "cache_state"));
    printf("\n");
}

static void print_info(const json_t *info)
{
    printf("Cache       %s, in %s segments of %s\n", human_bytes(number(info, "cache_bytes")).text,
           human_count(number(info, "segments")).text,
           human_bytes(number(info, "segment_bytes")).text);
    if (json_is_object(json_object_get(info, "mirror")))
        print_mirror(json_object_get(info, "mirror"));
    printf("Identity    %s, format version %s\n",
           json_string_value(json_object_get(info, "cache_id")),
           human_count(number(info, "format_version")).text);
    printf("Data disk   %s; %s\n", human_bytes(number(info, "data_bytes")).text, pairing(info));
    printf("Last stop   %s\n", truth(info, "stopped_normally") ? "normal" : "a crash or a kill");
    printf("Dirty data  %s\n", human_bytes(number(info, "dirty_bytes")).text);
    printf("Clean data  %s\n", human_bytes(number(info, "clean_bytes")).text);
    printf("\n%s\n", verdict(info));
}

static int print_for_people(const char *text)
{
    json_t *info = json_loads(text, 0, NULL);
    if (!info)
        return command_fail(STATUS_FAILED, "out of memory");
    print_info(info);
    json_decref(info);
    return STATUS_OK;
}

static int run_info(int argc, char **argv)
{
    static const struct flag flags[] = {{"--json", AS_JSON}, {NULL, 0}};
    struct job job;
    char *text = NULL;

    int status = job_begin(&job, &info_command, flags, "Reading", argc, argv);
    if (status == STATUS_OK)
        status = job_end(&job, dcd_info(&job.options, &text, &job.error));
    if (status == STATUS_OK && job.flags & AS_JSON)
        printf("%s\n", text);
    else if (status == STATUS_OK)
        status = print_for_people(text);
    free(text);
    return status;
}

const struct command info_command = {
    .name = "info",
    .arguments = "[--json] OPTION=VALUE...",
    .summary = "describe a cache that is not being served",
    .details = "Describes a cache that is not being served: its size, how much dirty data it\n"
               "holds, and whether it belongs to the data disk, which may be left out. Nothing\n"
               "is written. If it has a mirror, this also says which copies are up to date.\n\n"
               "  --json           print one JSON object\n",
    .takes_options = true,
    .run = run_info,
};
