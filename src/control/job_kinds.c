/* What each job is asked, does and answers. */
#include <errno.h>
#include <string.h>

#include "base/error.h"
#include "control/job.h"

static bool put_count(json_t *reply, const char *key, uint64_t count)
{
    return json_object_set_new(reply, key, json_integer((json_int_t)count)) == 0;
}

static int read_flag(struct job *job, json_t *request, const char *key, unsigned flag,
                     struct dcd_error *error)
{
    const json_t *value = json_object_get(request, key);
    if (value && !json_is_boolean(value))
        return FAIL(error, -EINVAL, "\"%s\" must be true or false", key);
    if (json_is_true(value))
        job->flags |= flag;
    return 0;
}

/* The loop must not wait for a file, and the server's working directory is not the client's. */
static int read_option(struct job *job, struct option_change change, struct dcd_error *error)
{
    const struct option_info *option = option_named(change.name);
    bool is_path = option == option_named("cache") || option == option_named("mirror");

    if (option == option_named("config"))
        return FAIL(error, -EINVAL, "a replace reads no config file; give the options themselves");
    if (is_path && change.value[0] != '/' && !same_word(change.value, NO_DEVICE))
        return FAIL(error, -EINVAL, "%s must be an absolute path, or none", option->name);
    return dcd_options_set(&job->newcomer, change.name, change.value, error);
}

static int read_replace(struct job *job, json_t *request, struct dcd_error *error)
{
    struct option_change changes[CONTROL_MOST_CHANGES];
    size_t count = 0;

    options_init(&job->newcomer);
    int result = request_read_options(request, changes, &count, error);
    for (size_t i = 0; !result && i < count; i++)
        result = read_option(job, changes[i], error);
    if (!result)
        result = read_flag(job, request, "force", DCD_FORCE, error);
    return result ? result : read_flag(job, request, "discard_dirty", DCD_DISCARD_DIRTY, error);
}

static int run_replace(struct job *job, const struct observer *observer)
{
    const struct disk_jobs *jobs = &job->control->jobs;
    return jobs->replace(jobs->disk, &job->newcomer, job->flags, observer, &job->error);
}

static bool describe_replace(const struct job *job, json_t *reply, bool has_ended)
{
    struct engine_status status;
    const char *stage = "formatting";

    engine_status(job->control->engine, &status);
    if (status.cache_filling || status.mirror_filling)
        stage = "filling";
    else if (has_ended)
        return true;
    else if (status.draining)
        stage = "draining";
    return json_object_set_new(reply, "stage", json_string(stage)) == 0;
}

const struct job_kind replace_job = {"replace", read_replace, run_replace, describe_replace};

static uint64_t disk_bytes(struct engine *engine)
{
    struct engine_status status;
    engine_status(engine, &status);
    return status.data_bytes;
}

static int run_grow(struct job *job, const struct observer *observer)
{
    const struct disk_jobs *jobs = &job->control->jobs;
    (void)observer;

    job->before_bytes = disk_bytes(job->control->engine);
    int result = jobs->grow(jobs->disk, &job->error);
    job->size_bytes = disk_bytes(job->control->engine);
    return result;
}

static bool describe_grow(const struct job *job, json_t *reply, bool has_ended)
{
    return !has_ended || (put_count(reply, "before_bytes", job->before_bytes) &&
                          put_count(reply, "size_bytes", job->size_bytes));
}

const struct job_kind grow_job = {"grow", NULL, run_grow, describe_grow};

static int run_scrub(struct job *job, const struct observer *observer)
{
    const struct disk_jobs *jobs = &job->control->jobs;
    return jobs->scrub(jobs->disk, observer, &job->totals, &job->error);
}

static bool describe_scrub(const struct job *job, json_t *reply, bool has_ended)
{
    return !has_ended ||
           (put_count(reply, "read_bytes", job->totals.read_bytes) &&
            put_count(reply, "mended_bytes", job->totals.mended_bytes) &&
            put_count(reply, "dropped_bytes", job->totals.dropped_bytes) &&
            put_count(reply, "lost_bytes", job->totals.lost_bytes) &&
            json_object_set_new(reply, "damaged", json_boolean(job->result == -EUCLEAN)) == 0);
}

const struct job_kind scrub_job = {"scrub", NULL, run_scrub, describe_scrub};
