#include "base/context.h"

int context_init(struct context *context, struct env *env, const struct settings *settings,
                 struct device *cache, struct device *data)
{
    *context = (struct context){.env = env,
                                .mutex = env->mutex_create(env),
                                .settings = *settings,
                                .cache = {env, "the cache", .traffic = &context->counters.cache},
                                .mirror = {env, "the mirror", .traffic = &context->counters.mirror},
                                .data = {env, "the data disk", .traffic = &context->counters.data},
                                .leader = &context->cache,
                                .opened_at = env->now(env)};
    monitor_watch(&context->cache, cache);
    monitor_watch(&context->mirror, NULL);
    monitor_watch(&context->data, data);
    bool made = context->mutex;
    for (unsigned i = 0; i < EVENT_COUNT && made; i++)
        made = (context->events[i] = env->condition_create(env));
    return made ? 0 : -ENOMEM;
}

void context_destroy(struct context *context)
{
    struct env *env = context->env;
    context_release_since(context, 0);
    for (unsigned i = 0; i < EVENT_COUNT; i++)
        env->condition_destroy(env, context->events[i]);
    env->mutex_destroy(env, context->mutex);
}

void *context_allocate(struct context *context, uint64_t bytes)
{
    assert(context->allocation_count < MOST_ALLOCATIONS);
    void *memory = bytes > SIZE_MAX ? NULL : context->env->allocate(context->env, (size_t)bytes);
    context->out_of_memory = context->out_of_memory || !memory;
    return context->allocations[context->allocation_count++] = memory;
}

void context_release_since(struct context *context, unsigned allocation_count)
{
    while (context->allocation_count > allocation_count)
        context->env->release(context->env, context->allocations[--context->allocation_count]);
}

/* A thread's turns lie on its own stack while it is without the mutex. */
static unsigned leave(struct context *context)
{
    assert(context->is_locked);
    context->is_locked = false;
    return context->turns;
}

static void enter(struct context *context, unsigned turns)
{
    context->is_locked = true;
    context->turns = turns;
}

WAITS unsigned context_step_out(struct context *context)
{
    unsigned turns = leave(context);
    context->env->unlock(context->env, context->mutex);
    return turns;
}

WAITS void context_step_in(struct context *context, unsigned turns)
{
    context->env->lock(context->env, context->mutex);
    enter(context, turns);
}

void context_lock(struct context *context)
{
    context_step_in(context, 0);
}

void context_unlock(struct context *context)
{
    assert(context->turns == 0);
    (void)context_step_out(context);
}

WAITS int context_run(struct context *context, struct monitor *monitor, struct io_batch *batch)
{
    struct flight flight;
    monitor_begin(monitor, &flight);
    unsigned turns = context_step_out(context);
    int result = device_run(monitor->device, batch);
    context_step_in(context, turns);
    monitor_end(monitor, &flight, batch);
    /* It is the destager that tries a failed read again. */
    if (result)
        context_wake(context, EVENT_DESTAGER);
    return result;
}

uint32_t context_seconds(const struct context *context)
{
    return (uint32_t)((context_now(context) - context->opened_at) / SECOND);
}

void context_wake(struct context *context, enum event event)
{
    assert(context->is_locked);
    context->env->wake(context->env, context->events[event]);
}

WAITS void context_wait(struct context *context, enum event event, uint64_t deadline)
{
    unsigned turns = leave(context);
    struct env *env = context->env;
    (event >= EVENT_COMMITTER ? env->wait_for_timer : env->wait)(env, context->events[event],
                                                                 context->mutex, deadline);
    enter(context, turns);
}

WAITS void context_sleep_until(struct context *context, uint64_t deadline)
{
    while (context_now(context) < deadline)
        context_wait(context, EVENT_NONE, deadline);
}

WAITS void context_give_way(struct context *context)
{
    unsigned turns = leave(context);
    context->env->give_way(context->env, context->mutex);
    enter(context, turns);
}

WAITS int context_await_progress(struct context *context, enum event event,
                                 struct stall_timer *timer, uint64_t progress)
{
    if (progress != timer->progress)
        *timer = (struct stall_timer){.progress = progress};
    uint64_t timeout = context->settings.stall_timeout;
    if (timer->waited >= timeout)
        return -ETIMEDOUT;
    uint64_t slice = min_u64(WAIT_SLICE, timeout - timer->waited);
    uint64_t start = context_now(context);
    context_wait(context, event, start + slice);
    /* Time beyond the slice is time for which the process did not run. */
    timer->waited += min_u64(context_now(context) - start, slice);
    return 0;
}
