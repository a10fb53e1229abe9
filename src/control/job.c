#include "control/job.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/error.h"
#include "host/host.h"
#include "os/threads.h"

static int note_progress(void *context, uint64_t done, uint64_t total)
{
    struct job *job = context;

    pthread_mutex_lock(&job->progress_lock);
    job->done_bytes = done;
    job->total_bytes = total;
    pthread_mutex_unlock(&job->progress_lock);
    return job->stop_wanted;
}

static void *run(void *context)
{
    struct job *job = context;
    const struct observer observer = {note_progress, job, ranges_note, &job->ranges};

    job->result = job->kind->run(job, &observer);
    job->has_ended = true;
    return NULL;
}

static void join(struct job *job)
{
    if (atomic_exchange(&job->needs_join, false))
        pthread_join(job->thread, NULL);
}

static void destroy(struct job *job)
{
    join(job);
    pthread_mutex_destroy(&job->progress_lock);
    json_decref(job->ranges.listed);
    free(job);
}

void job_clear_away(struct control *control)
{
    struct job *job = control->job;
    if (job && job->has_ended && !job->client) {
        destroy(job);
        control->job = NULL;
    }
}

void job_abandon(struct client *client)
{
    struct job *job = client->job;

    client->job = NULL;
    job->client = NULL;
    job->stop_wanted = true;
    if (job != client->control->job)
        destroy(job);
    else if (!client->control->stopping) /* the closing thread may be joining it */
        job_clear_away(client->control);
}

static json_t *with_details(const struct job *job, json_t *reply, bool has_ended)
{
    if (reply && job->kind->describe(job, reply, has_ended))
        return reply;
    json_decref(reply);
    return NULL;
}

static json_t *last_reply(const struct job *job)
{
    bool is_cut_short = job->result == -EINTR && job->control->stopping;
    const char *cause = is_cut_short ? "the server is stopping; run this again once it is back"
                                     : job->error.message;

    return json_pack("{sb so* sb sI sI sO sI}", "ok", job->result == 0, "error",
                     job->result ? text_to_json(cause) : NULL, "interrupted",
                     job->result == -EINTR && !is_cut_short, "done_bytes",
                     (json_int_t)job->done_bytes, "total_bytes", (json_int_t)job->total_bytes,
                     "ranges", job->ranges.listed, "range_count", job->ranges.count);
}

static void report(struct job *job)
{
    struct client *client = job->client;

    if (job->has_ended) {
        client_conclude(client, with_details(job, last_reply(job), true));
    } else if (client->unsent_bytes == 0) { /* A client that is not reading just misses reports. */
        pthread_mutex_lock(&job->progress_lock);
        json_int_t done = (json_int_t)job->done_bytes;
        json_int_t total = (json_int_t)job->total_bytes;
        pthread_mutex_unlock(&job->progress_lock);
        json_t *reply = json_pack("{sI sI}", "done_bytes", done, "total_bytes", total);
        client_send(client, with_details(job, reply, false));
    }
}

static void heed_client(struct job *job)
{
    if (job->client && client_calls_off(job->client))
        job->stop_wanted = true;
}

/* Gives -EINPROGRESS while it is worth waiting for a job that was called off. */
static int make_way(const struct job *job, struct dcd_error *error)
{
    struct control *control = job->control;

    if (control->job && control->job->has_ended && control->job->client)
        report(control->job);
    job_clear_away(control);
    struct job *other = control->job;
    if (!other)
        return 0;
    heed_client(other);
    if (!other->stop_wanted)
        return FAIL(error, -EBUSY, "a %s is running on this disk; wait for it, or interrupt it",
                    other->kind->name);
    if (clock_now() - job->asked_at >= CONTROL_PATIENCE_SECONDS * SECOND)
        return FAIL(error, -EBUSY,
                    "an interrupted %s is still waiting for a device; see `dcdctl status`, and try "
                    "again",
                    other->kind->name);
    return -EINPROGRESS;
}

static int begin(struct job *job, struct dcd_error *error)
{
    if (job->control->stopping)
        return FAIL(error, -ESHUTDOWN, "the server is stopping; run this again once it is back");
    if (job->stop_wanted)
        return FAIL(error, -EINTR, "interrupted before it began; nothing has changed");
    int result = make_way(job, error);
    if (result)
        return result;
    result = quiet_thread_start(&job->thread, "dcd-job", run, job);
    if (result)
        return FAIL(error, result,
                    "cannot start a thread for the %s: %s; free some memory or processes",
                    job->kind->name, strerror(-result));
    job->needs_join = true;
    job->control->job = job;
    job->client->stage = CLIENT_WORKING;
    return 0;
}

void job_follow(struct client *client)
{
    struct job *job = client->job;
    struct dcd_error error;

    heed_client(job);
    int result = client->stage == CLIENT_QUEUED ? begin(job, &error) : 0;
    if (!result)
        report(job);
    else if (result != -EINPROGRESS)
        client_refuse(client, error.message);
}

void job_serve(struct client *client, const struct job_kind *kind, json_t *request)
{
    struct dcd_error error;
    struct job *job = calloc(1, sizeof *job);
    if (!job) {
        client_refuse(client, "the server is out of memory; free some and try again");
        return;
    }
    job->kind = kind;
    job->control = client->control;
    job->client = client;
    job->asked_at = clock_now();
    job->ranges.listed = json_array();
    error_describe(&job->error, "the %s failed; see the server's log", kind->name);
    pthread_mutex_init(&job->progress_lock, NULL);
    client->job = job;

    if (kind->read && kind->read(job, request, &error)) {
        client_refuse(client, error.message);
        return;
    }
    client_keep(client, CLIENT_QUEUED);
    job_follow(client);
}

struct last_job {
    struct control *control;
    struct job *job;
};

static void call_off(struct ev_loop *loop, void *context)
{
    struct last_job *last = context;
    (void)loop;

    last->job = last->control->job;
    if (last->job)
        last->job->stop_wanted = true;
}

void job_stop_for_good(struct control *control)
{
    struct last_job last = {.control = control};

    control->stopping = true;
    host_env_call_on_loop(control->host, call_off, &last);
    if (last.job)
        join(last.job);
}
