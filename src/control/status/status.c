#include "control/status/status.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "options/options.h"

enum problem {
    PROBLEM_CACHE_FAILED,
    PROBLEM_FLUSHES_FAILING,
    PROBLEM_DATA_LOST,
    PROBLEM_DATA_AWAY,
    PROBLEM_DATA_REFUSED,
    PROBLEM_DATA_FAILING,
    PROBLEM_DATA_STALLED,
    PROBLEM_CACHE_FAILING,
    PROBLEM_CACHE_STALLED,
    PROBLEM_CACHE_FILLING,
    PROBLEM_MIRROR_FAILED,
    PROBLEM_MIRROR_FAILING,
    PROBLEM_MIRROR_STALLED,
    PROBLEM_MIRROR_FILLING,
    PROBLEM_COUNT
};

static const struct {
    const char *name;
    bool fails_clients; /* rather than only threatening to */
    const char *message;
} problems[PROBLEM_COUNT] = {
    [PROBLEM_CACHE_FAILED] = {"cache_failed", true,
                              "The cache takes no more writes. Drain, then mend or replace it."},
    [PROBLEM_FLUSHES_FAILING] = {"flushes_failing", true,
                                 "The data disk may have lost writes. Check it, then restart."},
    [PROBLEM_DATA_LOST] = {"data_lost", true,
                           "Dirty data is damaged. Stop the server and run dcdctl check."},
    [PROBLEM_DATA_AWAY] = {"data_away", false,
                           "The data disk is not connected. The server's log says why."},
    [PROBLEM_DATA_REFUSED] = {"data_refused", false,
                              "The data disk refuses writes. dcdctl drain names the ranges."},
    [PROBLEM_DATA_FAILING] = {"data_failing", false,
                              "The data disk fails requests. The server's log says which."},
    [PROBLEM_DATA_STALLED] = {"data_stalled", false,
                              "The data disk does not answer. Check it and its connection."},
    [PROBLEM_CACHE_FAILING] = {"cache_failing", false,
                               "The cache fails requests. Drain, then check the device."},
    [PROBLEM_CACHE_STALLED] = {"cache_stalled", false,
                               "The cache does not answer. Check it and its connection."},
    [PROBLEM_CACHE_FILLING] =
        {"cache_filling", false,
         "The cache is being filled. Until then the mirror is the only whole copy."},
    [PROBLEM_MIRROR_FAILED] =
        {"mirror_failed", false,
         "The mirror has failed or is missing. Run dcdctl replace mirror=PATH."},
    [PROBLEM_MIRROR_FAILING] = {"mirror_failing", false,
                                "The mirror fails requests. Check the device, or replace it."},
    [PROBLEM_MIRROR_STALLED] = {"mirror_stalled", false,
                                "The mirror does not answer. Check it and its connection."},
    [PROBLEM_MIRROR_FILLING] =
        {"mirror_filling", false,
         "The mirror is being filled. Until then the cache is the only whole copy."},
};

const char *status_problem_name(size_t index)
{
    return index < PROBLEM_COUNT ? problems[index].name : NULL;
}

/* Takes over `value`, and makes the key's group if need be. Gives false if memory ran out. */
static bool put(json_t *root, const char *key, json_t *value)
{
    const char *dot = strchr(key, '.');
    if (!dot)
        return json_object_set_new(root, key, value) == 0;

    size_t length = (size_t)(dot - key);
    if (!json_object_getn(root, key, length))
        (void)json_object_setn_new(root, key, length, json_object());
    return json_object_set_new(json_object_getn(root, key, length), dot + 1, value) == 0;
}

static json_t *whole_or_nothing(json_t *value, bool whole)
{
    if (whole)
        return value;
    json_decref(value);
    return NULL;
}

static json_t *count_to_json(uint64_t count)
{
    return json_integer((json_int_t)min_u64(count, INT64_MAX));
}

static json_t *time_to_json(uint64_t time)
{
    return time == NEVER ? json_null() : json_real((double)time / SECOND);
}

json_t *text_to_json(const char *text)
{
    json_t *string = json_string(text);
    char *ascii = string ? NULL : strdup(text);
    if (!ascii)
        return string;
    for (char *next = ascii; *next; next++)
        if ((unsigned char)*next >= 0x80)
            *next = '?';
    string = json_string(ascii);
    free(ascii);
    return string;
}

static json_t *hex_to_json(const uint8_t *bytes, size_t count)
{
    char text[2 * STATUS_MAP_CELLS + 1] = "";
    for (size_t i = 0; i < min_u64(count, STATUS_MAP_CELLS); i++)
        (void)snprintf(text + 2 * i, 3, "%02x", bytes[i]);
    return json_string(text);
}

json_t *settings_to_json(const struct settings *settings)
{
    json_t *options = json_object();
    bool whole = true;
    char text[OPTION_VALUE_BYTES];

    for (size_t i = 0; option_at(i); i++)
        if (option_format_setting(option_at(i), settings, text))
            whole &= put(options, option_at(i)->name, json_string(text));
    return whole_or_nothing(options, whole);
}

static json_t *figure_to_json(const struct figure *figure, const struct engine_status *status)
{
    const void *member = (const char *)status + figure->offset;

    if (figure->type == FIGURE_FLAG)
        return json_boolean(*(const bool *)member);
    if (figure->type == FIGURE_TIME || figure->type == FIGURE_TOTAL_TIME)
        return time_to_json(*(const uint64_t *)member);
    return count_to_json(*(const uint64_t *)member);
}

static json_t *buckets_to_json(const struct histogram *histogram)
{
    json_t *buckets = json_array();
    bool whole = true;
    uint64_t below = 0;
    unsigned fine = 0;

    for (unsigned i = 0; i < LATENCY_BUCKETS; i++) {
        while (histogram_bucket_top(fine) >> (LATENCY_FIRST_BITS + i) == 0)
            below += histogram->buckets[fine++];
        whole &= json_array_append_new(buckets, count_to_json(below)) == 0;
    }
    return whole_or_nothing(buckets, whole);
}

static json_t *latency_to_json(const struct histogram *histogram)
{
    static const struct {
        const char *key;
        double share;
    } percentiles[] = {{"p50_seconds", 0.5},
                       {"p90_seconds", 0.9},
                       {"p99_seconds", 0.99},
                       {"p999_seconds", 0.999},
                       {"max_seconds", 1}};
    json_t *latency = json_object();

    bool whole = put(latency, "count", count_to_json(histogram->count));
    whole &= put(latency, "sum_seconds", time_to_json(histogram->sum));
    for (size_t i = 0; i < COUNT_OF(percentiles); i++) {
        uint64_t time = histogram_quantile(histogram, percentiles[i].share);
        whole &= put(latency, percentiles[i].key, time_to_json(histogram->count ? time : NEVER));
    }
    whole &= put(latency, "buckets", buckets_to_json(histogram));
    return whole_or_nothing(latency, whole);
}

static const char *message_of(size_t problem, const struct engine_status *status)
{
    if (problem != PROBLEM_CACHE_FAILED || !status->cache_given_up)
        return problems[problem].message;
    if (status->has_mirror && !status->mirror_failed)
        return "The cache has failed; the mirror stands in. Run dcdctl replace cache=PATH.";
    return "The cache has failed; the disk goes on alone. Run dcdctl replace cache=PATH.";
}

static bool put_health(json_t *root, const struct engine_status *status)
{
    bool refused = status->refused_bytes > 0;
    bool data_refuses = refused && !status->cache_withholds;
    const bool present[PROBLEM_COUNT] = {
        [PROBLEM_CACHE_FAILED] = status->cache_failed,
        [PROBLEM_FLUSHES_FAILING] = status->flushes_failing,
        [PROBLEM_DATA_LOST] = status->lost_bytes > 0,
        [PROBLEM_DATA_AWAY] = status->data_away,
        [PROBLEM_DATA_REFUSED] = data_refuses,
        /* These two give way to a problem that says more. */
        [PROBLEM_DATA_FAILING] = status->data_failing && !data_refuses && !status->flushes_failing,
        [PROBLEM_CACHE_FAILING] =
            (status->cache_failing || (refused && !data_refuses && !status->flushes_failing)) &&
            !status->cache_failed,
        [PROBLEM_DATA_STALLED] = status->data_stalled,
        [PROBLEM_CACHE_STALLED] = status->cache_stalled,
        [PROBLEM_CACHE_FILLING] = status->cache_filling,
        [PROBLEM_MIRROR_FAILED] = status->mirror_failed,
        [PROBLEM_MIRROR_FAILING] = status->mirror_failing && !status->mirror_failed,
        [PROBLEM_MIRROR_STALLED] = status->mirror_stalled && !status->mirror_failed,
        [PROBLEM_MIRROR_FILLING] = status->mirror_filling,
    };
    json_t *found = json_object();
    bool whole = true;
    bool failed = false;

    for (size_t i = 0; i < PROBLEM_COUNT; i++) {
        if (present[i])
            whole &= put(found, problems[i].name, json_string(message_of(i, status)));
        bool made_up_for = i == PROBLEM_CACHE_FAILED && status->cache_given_up;
        failed |= present[i] && problems[i].fails_clients && !made_up_for;
    }
    const char *health = json_object_size(found) ? "degraded" : "ok";
    whole &= put(root, "health", json_string(failed ? "failed" : health));
    whole &= put(root, "problems", found);
    return whole;
}

json_t *status_to_json(const struct engine_status *status, bool stopping)
{
    const struct counters *counters = &status->counters;
    json_t *root = json_object();

    bool whole = put(root, "version", json_string(DCD_VERSION));
    whole &= put(root, "pid", json_integer(getpid()));
    whole &= put_health(root, status);
    whole &= put(root, "stopping", json_boolean(stopping));
    whole &= put(root, "policy", json_string(policy_name(status->settings.policy)));
    for (size_t i = 0; figure_at(i); i++)
        whole &= put(root, figure_at(i)->key, figure_to_json(figure_at(i), status));
    whole &= put(root, "cache.id", hex_to_json(status->cache_id, sizeof status->cache_id));
    whole &= put(root, "log.dirty_map", hex_to_json(status->map_dirty, STATUS_MAP_CELLS));
    whole &= put(root, "log.clean_map", hex_to_json(status->map_clean, STATUS_MAP_CELLS));
    whole &= put(root, "latency.read", latency_to_json(&counters->read_latency));
    whole &= put(root, "latency.write", latency_to_json(&counters->write_latency));
    whole &= put(root, "latency.flush", latency_to_json(&counters->flush_latency));
    whole &= put(root, "options", settings_to_json(&status->settings));
    return whole_or_nothing(root, whole);
}

int status_text(struct engine *engine, char **json)
{
    struct engine_status status;

    engine_status(engine, &status);
    json_t *root = status_to_json(&status, false);
    *json = root ? json_dumps(root, JSON_INDENT(2) | CONTROL_JSON_DIGITS) : NULL;
    json_decref(root);
    return *json ? 0 : -ENOMEM;
}

json_t *status_find(const json_t *status, const char *key)
{
    for (const char *dot = strchr(key, '.'); dot; dot = strchr(key, '.')) {
        status = json_object_getn(status, key, (size_t)(dot - key));
        key = dot + 1;
    }
    return json_object_get(status, key);
}

double status_number(const json_t *status, const char *key)
{
    return json_number_value(status_find(status, key));
}

uint64_t status_count(const json_t *status, const char *key)
{
    return (uint64_t)json_integer_value(status_find(status, key));
}

const char *status_string(const json_t *status, const char *key)
{
    const char *text = json_string_value(status_find(status, key));
    return text ? text : "";
}

bool status_flag(const json_t *status, const char *key)
{
    return json_is_true(status_find(status, key));
}
