/* The scheduler repeats itself for a seed, finds races, and notices each misuse that it names. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <cmocka.h>

#include "base/units.h"
#include "sim/sim.h"

#define WORKERS 3
#define ROUNDS 50

struct stage {
    struct scheduler *scheduler;
    struct env *env;
    struct mutex *mutex;
    struct condition *condition;
    uint64_t count, history;
};

static struct stage stage_create(struct scheduler_config config)
{
    struct stage stage = {.scheduler = scheduler_create(&config)};
    assert_non_null(stage.scheduler);
    stage.env = scheduler_env(stage.scheduler);
    stage.mutex = stage.env->mutex_create(stage.env);
    stage.condition = stage.env->condition_create(stage.env);
    return stage;
}

/* Lets go of the mutex between reading the count and writing it. */
static void count_carelessly(void *argument)
{
    struct stage *stage = argument;
    struct env *env = stage->env;
    for (int i = 0; i < ROUNDS; i++) {
        env->lock(env, stage->mutex);
        uint64_t count = stage->count;
        env->unlock(env, stage->mutex);
        env->lock(env, stage->mutex);
        stage->count = count + 1;
        stage->history = scatter(stage->history + count + env->now(env));
        env->unlock(env, stage->mutex);
    }
}

static void run_workers(void *argument)
{
    struct env *env = ((struct stage *)argument)->env;
    struct thread *threads[WORKERS];
    for (int i = 0; i < WORKERS; i++)
        threads[i] = env->thread_start(env, "worker", count_carelessly, argument);
    for (int i = 0; i < WORKERS; i++)
        env->thread_join(env, threads[i]);
}

static struct stage race(uint64_t seed, unsigned preempt_percent)
{
    struct stage stage = stage_create((struct scheduler_config){
        .seed = seed, .preempt_percent = preempt_percent, .longest_pause = MILLISECOND});
    assert_int_equal(scheduler_run(stage.scheduler, run_workers, &stage), RUN_FINISHED);
    scheduler_destroy(stage.scheduler);
    return stage;
}

static void a_seed_decides_the_order(void **state)
{
    (void)state;
    assert_int_equal(race(1, 30).history, race(1, 30).history);
    assert_int_not_equal(race(1, 30).history, race(2, 30).history);
}

static void only_preemption_exposes_a_race(void **state)
{
    (void)state;
    assert_int_equal(race(1, 0).count, WORKERS * ROUNDS);
    assert_true(race(1, 30).count < (uint64_t)WORKERS * ROUNDS);
}

static void wake_after_a_second(void *argument)
{
    struct stage *stage = argument;
    scheduler_sleep_until(stage->scheduler, SECOND);
    stage->env->lock(stage->env, stage->mutex);
    stage->env->wake(stage->env, stage->condition);
    stage->env->unlock(stage->env, stage->mutex);
}

static void wait_twice(void *argument)
{
    struct stage *stage = argument;
    struct env *env = stage->env;
    struct thread *waker = env->thread_start(env, "waker", wake_after_a_second, stage);
    env->lock(env, stage->mutex);
    env->wait(env, stage->condition, stage->mutex, 5 * SECOND);
    stage->history = env->now(env);
    env->wait(env, stage->condition, stage->mutex, 7 * SECOND);
    env->unlock(env, stage->mutex);
    env->thread_join(env, waker);
}

static void a_wait_ends_when_woken_or_due(void **state)
{
    (void)state;
    struct stage stage = stage_create((struct scheduler_config){0});
    assert_int_equal(scheduler_run(stage.scheduler, wait_twice, &stage), RUN_FINISHED);
    assert_int_equal(stage.history, SECOND);
    assert_int_equal(scheduler_now(stage.scheduler), 7 * SECOND);
    scheduler_destroy(stage.scheduler);
}

static void wait_for_nobody(void *argument)
{
    struct stage *stage = argument;
    stage->env->lock(stage->env, stage->mutex);
    stage->env->wait(stage->env, stage->condition, stage->mutex, NEVER);
}

static void poll_for_ever(void *argument)
{
    struct scheduler *scheduler = ((struct stage *)argument)->scheduler;
    for (;;)
        scheduler_sleep_until(scheduler, scheduler_now(scheduler) + SECOND);
}

static void sleep_with_a_lock(void *argument)
{
    struct stage *stage = argument;
    stage->env->lock(stage->env, stage->mutex);
    scheduler_sleep_until(stage->scheduler, 0);
}

static void abandon_a_thread(void *argument)
{
    struct env *env = ((struct stage *)argument)->env;
    env->thread_start(env, "orphan", poll_for_ever, argument);
}

static void cut_with_threads_running(void *argument)
{
    struct scheduler *scheduler = ((struct stage *)argument)->scheduler;
    abandon_a_thread(argument);
    scheduler_sleep_until(scheduler, 3 * SECOND);
    scheduler_cut(scheduler);
}

static void each_bad_end_is_named(void **state)
{
    (void)state;
    static const struct {
        void (*run)(void *);
        enum run_end end;
        const char *words;
    } cases[] = {
        {wait_for_nobody, RUN_DEADLOCK, "main waits with no deadline"},
        {poll_for_ever, RUN_ENDLESS, "time limit"},
        {sleep_with_a_lock, RUN_MISUSE, "held across I/O"},
        {abandon_a_thread, RUN_MISUSE, "never joined"},
        {cut_with_threads_running, RUN_CUT, "orphan"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct scheduler_config config = {.time_limit = 60 * SECOND};
        struct stage stage = stage_create(config);
        assert_int_equal(scheduler_run(stage.scheduler, cases[i].run, &stage), cases[i].end);
        assert_non_null(strstr(scheduler_diagnosis(stage.scheduler), cases[i].words));

        scheduler_reset(stage.scheduler, &config);
        assert_int_equal(scheduler_allocations(stage.scheduler).live, 0);
        stage.mutex = stage.env->mutex_create(stage.env);
        assert_int_equal(scheduler_run(stage.scheduler, run_workers, &stage), RUN_FINISHED);
        scheduler_destroy(stage.scheduler);
    }
}

static void allocations_are_counted_and_can_fail(void **state)
{
    (void)state;
    struct stage stage = stage_create((struct scheduler_config){0});
    struct env *env = stage.env;
    struct allocations before = scheduler_allocations(stage.scheduler);
    scheduler_fail_allocation(stage.scheduler, 2);
    void *block = env->allocate(env, BLOCK_BYTES);
    assert_int_equal((uintptr_t)block % BLOCK_BYTES, 0);
    assert_null(env->mutex_create(env));
    assert_non_null(env->allocate(env, 10));
    env->release(env, block);

    struct allocations after = scheduler_allocations(stage.scheduler);
    assert_int_equal(after.calls, before.calls + 3);
    assert_int_equal(after.live, before.live + 1);
    assert_int_equal(after.live_bytes, before.live_bytes + 10);
    assert_int_equal(after.peak_bytes, before.live_bytes + BLOCK_BYTES + 10);
    scheduler_destroy(stage.scheduler);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_seed_decides_the_order),
        cmocka_unit_test(only_preemption_exposes_a_race),
        cmocka_unit_test(a_wait_ends_when_woken_or_due),
        cmocka_unit_test(each_bad_end_is_named),
        cmocka_unit_test(allocations_are_counted_and_can_fail),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
