#include <math.h>

#include "base/units.h"
#include "cli/status_forms.h"

#define LABEL "%-12s"

struct human status_bytes(const json_t *status, const char *key)
{
    return human_bytes(status_count(status, key));
}

struct human status_time(const json_t *status, const char *key)
{
    double seconds = status_number(status, key);
    if (!json_is_number(status_find(status, key)))
        return (struct human){"-"};
    return human_time((uint64_t)llround(seconds * SECOND));
}

static struct human count(const json_t *status, const char *key)
{
    return human_count(status_count(status, key));
}

struct human share_in_words(double part, double whole)
{
    struct human human = {"-"};
    if (whole > 0)
        (void)snprintf(human.text, sizeof human.text, "%.0f%%", 100 * fmin(part / whole, 1));
    return human;
}

static struct human share(const json_t *status, const char *part, const char *whole)
{
    return share_in_words(status_number(status, part), status_number(status, whole));
}

const char *status_activity(const json_t *status)
{
    if (status_flag(status, "stopping"))
        return "stopping";
    if (status_flag(status, "replacing"))
        return "replacing";
    if (status_flag(status, "draining"))
        return "draining";
    if (status_flag(status, "scrubbing"))
        return "scrubbing";
    return status_flag(status, "destaging") ? "destaging" : "serving";
}

/* A server of an earlier release has a cache, and does not say so. */
bool status_has_cache(const json_t *status)
{
    return !json_is_false(status_find(status, "cache.present"));
}

struct phrase status_mirror_state(const json_t *status)
{
    struct phrase phrase = {"no lag"};

    if (status_find(status, "problems.mirror_failed"))
        return (struct phrase){"failed"};
    if (status_find(status, "problems.cache_failed"))
        return (struct phrase){"the only copy"};
    if (status_find(status, "problems.mirror_filling") ||
        status_find(status, "problems.cache_filling"))
        (void)snprintf(phrase.text, sizeof phrase.text, "%s, %s to go",
                       status_find(status, "problems.cache_filling") ? "filling the cache"
                                                                     : "being filled",
                       status_bytes(status, "mirror.fill_left_bytes").text);
    else if (status_number(status, "mirror.lag_seconds") > 0)
        (void)snprintf(phrase.text, sizeof phrase.text, "%s behind, of %s allowed",
                       status_time(status, "mirror.behind_seconds").text,
                       status_time(status, "mirror.lag_seconds").text);
    return phrase;
}

struct human status_drain_time(const json_t *status)
{
    if (status_count(status, "dirty_bytes") == 0)
        return human_time(0);
    if (!json_is_number(status_find(status, "drain_seconds")))
        return (struct human){"unknown"};
    return human_time((uint64_t)ceil(status_number(status, "drain_seconds")) * SECOND);
}

static void print_health(FILE *out, const json_t *status)
{
    json_t *problems = status_find(status, "problems");

    (void)fprintf(out, LABEL "%s; %s, up %s\n", "Health", status_string(status, "health"),
                  status_activity(status),
                  human_time((uint64_t)status_number(status, "uptime_seconds") * SECOND).text);
    for (void *at = json_object_iter(problems); at; at = json_object_iter_next(problems, at))
        (void)fprintf(out, LABEL "%s\n", "", status_string(problems, json_object_iter_key(at)));
    if (status_count(status, "lost_bytes"))
        (void)fprintf(out, LABEL "%s\n", "Damaged", status_bytes(status, "lost_bytes").text);
    if (status_count(status, "refused_bytes"))
        (void)fprintf(out, LABEL "%s\n", "Refused", status_bytes(status, "refused_bytes").text);
    if (status_count(status, "restarts"))
        (void)fprintf(out, LABEL "%s since the disk was attached\n", "Restarts",
                      count(status, "restarts").text);
}

static void print_cache(FILE *out, const json_t *status)
{
    if (status_count(status, "dirty_bytes") == 0)
        (void)fprintf(out, LABEL "none\n", "Dirty data");
    else
        (void)fprintf(out, LABEL "%s; oldest %s; time to drain %s\n", "Dirty data",
                      status_bytes(status, "dirty_bytes").text,
                      status_time(status, "oldest_dirty_seconds").text,
                      status_drain_time(status).text);
    (void)fprintf(out, LABEL "%s of the %s allowed; watermarks at %s and %s\n", "Dirty space",
                  share(status, "dirty_space_bytes", "dirty_limit_bytes").text,
                  status_bytes(status, "dirty_limit_bytes").text,
                  status_string(status, "options.low-water"),
                  status_string(status, "options.high-water"));
    (void)fprintf(out, LABEL "%s (%s) for a disk of %s; ", "Cache",
                  status_bytes(status, "cache.size_bytes").text,
                  status_flag(status, "cache.rotates") ? "hdd" : "ssd",
                  status_bytes(status, "data.size_bytes").text);
    if (status_flag(status, "read_cache.on"))
        (void)fprintf(out, "%s clean\n", status_bytes(status, "read_cache.clean_bytes").text);
    else
        (void)fprintf(out, "read cache off\n");
    if (status_flag(status, "mirror.present"))
        (void)fprintf(out, LABEL "%s; %s\n", "Mirror",
                      status_bytes(status, "mirror.size_bytes").text,
                      status_mirror_state(status).text);
}

static void print_contents(FILE *out, const json_t *status)
{
    if (status_has_cache(status))
        print_cache(out, status);
    else
        (void)fprintf(out, LABEL "none; the disk of %s is served alone\n", "Cache",
                      status_bytes(status, "data.size_bytes").text);
    (void)fprintf(out, LABEL "policy=%s mode=%s flush=%s on-exit=%s\n", "Options",
                  status_string(status, "policy"), status_string(status, "options.mode"),
                  status_string(status, "options.flush"), status_string(status, "options.on-exit"));
}

static void print_requests(FILE *out, const json_t *status)
{
    (void)fprintf(out, LABEL "%s (%s)", "Reads", count(status, "client.reads").text,
                  status_bytes(status, "client.read_bytes").text);
    if (status_count(status, "client.read_bytes"))
        (void)fprintf(out, "; hits: %s of reads, %s of bytes",
                      share(status, "client.read_hits", "client.reads").text,
                      share(status, "client.read_hit_bytes", "client.read_bytes").text);
    (void)fprintf(out, "\n" LABEL "%s (%s)", "Writes", count(status, "client.writes").text,
                  status_bytes(status, "client.written_bytes").text);
    if (status_count(status, "client.written_bytes"))
        (void)fprintf(out, "; %s absorbed as overwrites, %s bypassed",
                      share(status, "client.absorbed_bytes", "client.written_bytes").text,
                      share(status, "client.bypassed_bytes", "client.written_bytes").text);
    (void)fprintf(out, "\n" LABEL "%s writes, for %s in all\n", "Stalls",
                  count(status, "client.stalled_writes").text,
                  status_time(status, "client.stall_seconds").text);
    (void)fprintf(out, LABEL "%s destaged, %s copied within the log\n", "Moved",
                  status_bytes(status, "destage.written_bytes").text,
                  status_bytes(status, "log.copied_bytes").text);
    (void)fprintf(out, LABEL "%s failed requests, %s bad checksums, %s reconnections\n", "Trouble",
                  count(status, "client.errors").text, count(status, "log.checksum_errors").text,
                  count(status, "data.reconnects").text);
    if (status_count(status, "log.mended_bytes"))
        (void)fprintf(out, LABEL "%s of bad blocks, from a good copy\n", "Mended",
                      status_bytes(status, "log.mended_bytes").text);
}

#define LATENCY_ROW "%-8s %13s %10s %10s %10s %10s %10s\n"

static void print_latency(FILE *out, const json_t *status, const char *kind)
{
    const json_t *latency = json_object_get(status_find(status, "latency"), kind);

    (void)fprintf(
        out, LATENCY_ROW, kind, count(latency, "count").text,
        status_time(latency, "p50_seconds").text, status_time(latency, "p90_seconds").text,
        status_time(latency, "p99_seconds").text, status_time(latency, "p999_seconds").text,
        status_time(latency, "max_seconds").text);
}

#define DEVICE_ROW "%-8s %13s %10s %13s %10s %10s %7s\n"

static void print_device(FILE *out, const json_t *status, const char *name)
{
    const json_t *device = status_find(status, name);

    (void)fprintf(out, DEVICE_ROW, name, count(device, "reads").text,
                  status_bytes(device, "read_bytes").text, count(device, "writes").text,
                  status_bytes(device, "written_bytes").text, count(device, "flushes").text,
                  count(device, "errors").text);
}

void status_print_for_people(FILE *out, const json_t *status)
{
    print_health(out, status);
    print_contents(out, status);
    (void)fputc('\n', out);
    print_requests(out, status);
    (void)fprintf(out, "\n" LATENCY_ROW, "Latency", "requests", "median", "90%", "99%", "99.9%",
                  "longest");
    print_latency(out, status, "read");
    print_latency(out, status, "write");
    print_latency(out, status, "flush");
    (void)fprintf(out, "\n" DEVICE_ROW, "Device", "reads", "read", "writes", "written", "flushes",
                  "errors");
    if (status_has_cache(status))
        print_device(out, status, "cache");
    if (status_flag(status, "mirror.present"))
        print_device(out, status, "mirror");
    print_device(out, status, "data");
}
