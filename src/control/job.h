/* A replace, a grow or a scrub. It waits for devices, so it runs on a thread of its own. */
#ifndef DCD_CONTROL_JOB_H
#define DCD_CONTROL_JOB_H

#include <pthread.h>

#include "control/server.h"

struct job;

struct job_kind {
    const char *name;
    /* On the loop, before the job begins. May be NULL. */
    int (*read)(struct job *job, json_t *request, struct dcd_error *error);
    /* On the job's thread. */
    int (*run)(struct job *job, const struct observer *observer);
    /* On the loop: adds to a report or the last reply. Gives false if memory ran out. */
    bool (*describe)(const struct job *job, json_t *reply, bool has_ended);
};

struct job {
    const struct job_kind *kind;
    struct control *control;
    struct client *client; /* NULL once that has gone */
    uint64_t asked_at;
    struct dcd_options newcomer;
    unsigned flags;

    pthread_t thread;
    atomic_bool needs_join; /* whoever clears it joins the thread */
    atomic_bool stop_wanted;
    atomic_bool has_ended;
    pthread_mutex_t progress_lock;
    uint64_t done_bytes, total_bytes;

    /* The thread's own until it has ended. */
    int result;
    struct dcd_error error;
    struct ranges ranges;
    struct scrub_totals totals;
    uint64_t before_bytes, size_bytes;
};

extern const struct job_kind replace_job, grow_job, scrub_job;

/* Begins the job for this client, or refuses it. */
void job_serve(struct client *client, const struct job_kind *kind, json_t *request);
/* Reports on the client's job, and concludes it if it has ended. */
void job_follow(struct client *client);
/* Parts the client from its job, which is asked to stop. */
void job_abandon(struct client *client);

/*
 * Sets `stopping`, so that no job begins, and stops and awaits the one that is running. Not on the
 * loop's thread, which the job may need.
 */
void job_stop_for_good(struct control *control);
/* Frees the last job, if it has ended and has no client. */
void job_clear_away(struct control *control);

#endif
