#include "base/context.h"

#include <errno.h>

#define PATIENCE_SLICE (100 * MILLISECOND)

int context_init(struct context *context, struct env *env, const struct settings *settings,
                 struct device *cache, struct device *data)
{
    context->env = env;
    context->settings = *settings;
    context->cache = (struct monitor){
        .env = env, .role = "the cache", .device = cache, .traffic = &context->counters.cache};
    context->data = (struct monitor){
        .env = env, .role = "the data disk", .device = data, .traffic = &context->counters.data};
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

int context_run(struct context *context, struct monitor *monitor, struct io_batch *batch)
{
    struct flight flight;
    monitor_begin(monitor, &flight);
    context_unlock(context);
    int result = device_run(monitor->device, batch);
    context_lock(context);
    monitor_end(monitor, &flight, batch);
    /* It is the destager that tries a failed read again. */
    if (result)
        context_wake(context, EVENT_DESTAGER);
    return result;
}
