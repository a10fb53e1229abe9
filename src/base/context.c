#include "base/context.h"

#include <errno.h>

#define PATIENCE_SLICE (100 * MILLISECOND)

int context_init(struct context *context, struct env *env, const struct settings *settings)
{
    context->env = env;
    context->settings = *settings;
    context->opened_at = env->now(env);
    context->mutex = env->mutex_create(env);
    if (!context->mutex)
        return -ENOMEM;
    for (unsigned i = 0; i < EVENT_COUNT; i++) {
        context->events[i] = env->condition_create(env);
        if (!context->events[i])
            return -ENOMEM;
    }
    return 0;
}

void context_destroy(struct context *context)
{
    struct env *env = context->env;
    for (unsigned i = 0; i < EVENT_COUNT; i++)
        env->condition_destroy(env, context->events[i]);
    env->mutex_destroy(env, context->mutex);
}

uint32_t context_seconds(const struct context *context)
{
    return (uint32_t)((context_now(context) - context->opened_at) / SECOND);
}

void context_sleep_until(struct context *context, uint64_t deadline)
{
    while (context_now(context) < deadline)
        context_wait(context, EVENT_NONE, deadline);
}

int context_wait_patiently(struct context *context, enum event event, struct patience *patience,
                           uint64_t progress)
{
    if (progress != patience->progress)
        *patience = (struct patience){.progress = progress};
    uint64_t timeout = context->settings.stall_timeout;
    if (patience->waited >= timeout)
        return -ETIMEDOUT;
    uint64_t slice = min_u64(PATIENCE_SLICE, timeout - patience->waited);
    uint64_t start = context_now(context);
    context_wait(context, event, start + slice);
    /* Time beyond the slice is time for which the process did not run. */
    patience->waited += min_u64(context_now(context) - start, slice);
    return 0;
}

void traffic_count(struct traffic *traffic, const struct io_batch *batch)
{
    for (size_t i = 0; i < batch->count; i++) {
        const struct io_request *request = &batch->requests[i];
        traffic->errors += request->result != 0;
        if (request->kind == IO_READ) {
            traffic->reads++;
            traffic->read_bytes += request->bytes;
        } else {
            traffic->writes++;
            traffic->written_bytes += request->kind == IO_WRITE ? request->bytes : 0;
        }
    }
    if (batch->then_flush && batch->flush_result != -ECANCELED) {
        traffic->flushes++;
        traffic->errors += batch->flush_result != 0;
    }
}

int context_run(struct context *context, struct device *device, struct traffic *traffic,
                struct io_batch *batch)
{
    context_unlock(context);
    int result = device_run(device, batch);
    context_lock(context);
    traffic_count(traffic, batch);
    return result;
}
