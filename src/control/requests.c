#include <errno.h>
#include <string.h>

#include "base/error.h"
#include "control/control.h"
#include "control/job.h"
#include "control/status/status.h"

static void serve_status(struct client *client, json_t *request)
{
    struct engine_status status;
    (void)request;

    engine_status(client->control->engine, &status);
    client_conclude(client, json_pack("{sb so}", "ok", true, "status",
                                      status_to_json(&status, client->control->stopping)));
}

int request_read_options(json_t *request, struct option_change *changes, size_t *count,
                         struct dcd_error *error)
{
    json_t *options = json_object_get(request, "options");
    if (json_object_size(options) == 0 || json_object_size(options) > CONTROL_MOST_CHANGES)
        return FAIL(error, -EINVAL, "\"options\" must be an object of 1 to %d names and values",
                    CONTROL_MOST_CHANGES);

    for (void *at = json_object_iter(options); at; at = json_object_iter_next(options, at)) {
        struct option_change change = {json_object_iter_key(at),
                                       json_string_value(json_object_iter_value(at))};
        if (!change.value)
            return FAIL(error, -EINVAL, "the value of \"%s\" must be a string", change.name);
        changes[(*count)++] = change;
    }
    return 0;
}

static void log_changes(struct control *control, json_t *before, json_t *after)
{
    for (void *at = json_object_iter(after); at; at = json_object_iter_next(after, at)) {
        const char *name = json_object_iter_key(at);
        json_t *value = json_object_iter_value(at);
        if (!json_equal(value, json_object_get(before, name)))
            env_log(control->host, DCD_LOG_INFO, "%s is now %s", name, json_string_value(value));
    }
}

static void serve_set(struct client *client, json_t *request)
{
    struct control *control = client->control;
    struct option_change changes[CONTROL_MOST_CHANGES];
    size_t count = 0;
    struct engine_status status;
    struct dcd_error error;

    engine_status(control->engine, &status);
    if (request_read_options(request, changes, &count, &error) ||
        change_running_disk(control->engine, control->handover, changes, count, &error)) {
        client_refuse(client, error.message);
        return;
    }
    json_t *before = settings_to_json(&status.settings);
    engine_status(control->engine, &status);
    json_t *after = settings_to_json(&status.settings);
    control->keep_wanted = status.settings.on_exit == EXIT_KEEP;
    log_changes(control, before, after);
    client_conclude(client, json_pack("{sb so so}", "ok", true, "before", before, "after", after));
}

void ranges_note(void *context, uint64_t offset, uint64_t bytes, const char *cause)
{
    struct ranges *ranges = context;

    if (ranges->count++ < CONTROL_MOST_RANGES)
        (void)json_array_append_new(ranges->listed,
                                    json_pack("{sI sI so}", "offset", (json_int_t)offset, "bytes",
                                              (json_int_t)bytes, "cause", text_to_json(cause)));
}

static void follow_drain(struct client *client)
{
    struct ranges ranges = {.listed = json_array()};
    struct observer observer = {.damage = ranges_note, .damage_context = &ranges};
    struct dcd_error error = {"the drain failed"};

    int result = engine_drain_poll(client->control->engine, &client->drain, &observer, &error);
    json_int_t done = (json_int_t)client->drain.done_bytes;
    json_int_t total = (json_int_t)client->drain.total_bytes;
    if (result == 0)
        client_conclude(
            client, json_pack("{sb sI sI}", "ok", true, "done_bytes", done, "total_bytes", total));
    else if (result != -EINPROGRESS)
        client_conclude(client, json_pack("{sb so sO sI}", "ok", false, "error",
                                          text_to_json(error.message), "ranges", ranges.listed,
                                          "range_count", ranges.count));
    else if (client->unsent_bytes == 0) /* A client that is not reading just misses reports. */
        client_send(client, json_pack("{sI sI}", "done_bytes", done, "total_bytes", total));
    json_decref(ranges.listed);
}

static void serve_drain(struct client *client, json_t *request)
{
    struct control *control = client->control;
    int drains = 0;
    (void)request;

    for (size_t i = 0; i < CONTROL_MOST_CLIENTS; i++)
        drains += control->clients[i].stage == CLIENT_DRAINING;
    if (drains >= CONTROL_MOST_DRAINS) {
        client_refuse(client, "too many drains are running; wait for one of them to end");
        return;
    }
    engine_drain_begin(control->engine, &client->drain);
    client_keep(client, CLIENT_DRAINING);
    follow_drain(client);
}

bool request_follow(struct client *client)
{
    if (client->stage == CLIENT_DRAINING)
        follow_drain(client);
    else if (client->stage == CLIENT_QUEUED || client->stage == CLIENT_WORKING)
        job_follow(client);
    else
        return false;
    return true;
}

void request_serve(struct client *client, const char *line, size_t bytes)
{
    static const struct {
        const char *name;
        void (*serve)(struct client *, json_t *request);
        const struct job_kind *job; /* in place of that */
    } commands[] = {{"status", serve_status, NULL}, {"set", serve_set, NULL},
                    {"drain", serve_drain, NULL},   {"replace", NULL, &replace_job},
                    {"grow", NULL, &grow_job},      {"scrub", NULL, &scrub_job}};

    json_t *request = json_loadb(line, bytes, 0, NULL);
    const char *name = json_string_value(json_object_get(request, "command"));
    size_t found = 0;
    while (name && found < COUNT_OF(commands) && strcmp(name, commands[found].name) != 0)
        found++;

    if (!name)
        client_refuse(client, "not a request; send a line such as {\"command\":\"status\"}");
    else if (found == COUNT_OF(commands))
        client_refuse(
            client,
            "unknown command; this server takes status, set, drain, replace, grow and scrub");
    else if (commands[found].job)
        job_serve(client, commands[found].job, request);
    else
        commands[found].serve(client, request);
    json_decref(request);
}
