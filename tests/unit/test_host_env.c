/* The real environment, its event loop, and the pool. No test depends on how fast things are. */
#include <ev.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../nbd/scratch.h"
#include "host/host.h"
#include "host/local/pool.h"

#define HOUR (3600 * SECOND)

static struct env *env;
static struct mutex *mutex;

static int make_env(void **state)
{
    (void)state;
    alarm(120);
    env = host_env_create(NULL, NULL);
    mutex = env->mutex_create(env);
    return host_env_start_loop(env, NULL);
}

static int destroy_env(void **state)
{
    (void)state;
    env->mutex_destroy(env, mutex);
    host_env_destroy(env);
    return 0;
}

static void memory_is_zeroed_and_aligned(void **state)
{
    (void)state;
    for (size_t bytes = 1; bytes < 4 * MIB; bytes = bytes * 3 + 1) {
        for (int round = 0; round < 2; round++) {
            char *memory = env->allocate(env, bytes);
            assert_int_equal((uintptr_t)memory % (bytes >= BLOCK_BYTES ? BLOCK_BYTES : 16), 0);
            assert_int_equal(memory[0], 0);
            assert_int_equal(memcmp(memory, memory + 1, bytes - 1), 0);
            memset(memory, 0xff, bytes);
            env->release(env, memory);
        }
    }
    assert_null(env->allocate(env, SIZE_MAX - 1));
    env->release(env, NULL);
}

static uint64_t faults_in_writing(char *memory, size_t bytes)
{
    struct rusage before, after;
    getrusage(RUSAGE_THREAD, &before);
    memset(memory, 1, bytes);
    getrusage(RUSAGE_THREAD, &after);
    return (uint64_t)(after.ru_minflt - before.ru_minflt);
}

static void do_nothing(void *arg)
{
    (void)arg;
}

static void memory_is_untouched_until_the_start_and_resident_from_then_on(void **state)
{
    (void)state;
    unsigned char resident[16];
    if (is_sanitized())
        skip_because("a sanitizer has its own allocator");
    struct env *own = host_env_create(NULL, NULL);
    char *memory = own->allocate(own, 64 * MIB);
    size_t page = (size_t)sysconf(_SC_PAGESIZE);
    char *middle = memory + 32 * MIB - (uintptr_t)memory % page;
    assert_int_equal(mincore(middle, page, resident), 0);
    assert_int_equal(resident[0] & 1, 0);

    /* A fork takes back even the pages that were written to. */
    memset(memory, 'x', 16 * MIB);
    pid_t child = fork();
    if (child == 0)
        _exit(0);
    assert_int_equal(waitpid(child, NULL, 0), child);
    assert_int_equal(host_env_start_loop(own, NULL), 0);
    own->thread_join(own, own->thread_start(own, "worker", do_nothing, NULL));
    char *late = own->allocate(own, 64 * MIB);
    assert_int_equal(memory[8 * MIB], 'x');
    assert_in_range(faults_in_writing(memory, 64 * MIB) + faults_in_writing(late, 64 * MIB), 0, 8);
    own->release(own, memory);
    own->release(own, late);
    host_env_destroy(own);
}

struct sleeper {
    struct condition *condition;
    uint64_t deadline;
    bool told_to_end;
    atomic_int returns;
    atomic_bool asleep, ended, takes_signals;
    struct thread *thread;
};

static void sleep_on_timer(void *arg)
{
    struct sleeper *sleeper = arg;
    sigset_t blocked;
    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    sleeper->takes_signals = !sigismember(&blocked, SIGTERM);

    env->lock(env, mutex);
    sleeper->asleep = true;
    for (; !sleeper->told_to_end && env->now(env) < sleeper->deadline; sleeper->returns++)
        env->wait_for_timer(env, sleeper->condition, mutex, sleeper->deadline);
    env->unlock(env, mutex);
    sleeper->ended = true;
}

static void start_sleeper(struct sleeper *sleeper, uint64_t time)
{
    sleeper->condition = env->condition_create(env);
    sleeper->deadline = time == NEVER ? NEVER : env->now(env) + time;
    sleeper->thread = env->thread_start(env, "a name of some length", sleep_on_timer, sleeper);
    EVENTUALLY(sleeper->asleep);
}

static void end_sleeper(struct sleeper *sleeper)
{
    env->lock(env, mutex);
    sleeper->told_to_end = true;
    env->wake(env, sleeper->condition);
    env->unlock(env, mutex);
    env->thread_join(env, sleeper->thread);
    env->condition_destroy(env, sleeper->condition);
    assert_false(sleeper->takes_signals);
    assert_in_range(sleeper->returns, 0, 1); /* it slept, and did not spin */
}

static void each_timer_wakes_only_its_own_worker(void **state)
{
    (void)state;
    static const uint64_t times[] = {HOUR, NEVER, 60 * MILLISECOND, 20 * MILLISECOND};
    static struct sleeper sleepers[COUNT_OF(times)];

    for (size_t i = 0; i < COUNT_OF(times); i++)
        start_sleeper(&sleepers[i], times[i]);
    EVENTUALLY(sleepers[2].ended && sleepers[3].ended);
    assert_int_equal(sleepers[0].returns + sleepers[1].returns, 0);
    for (size_t i = 0; i < COUNT_OF(times); i++)
        end_sleeper(&sleepers[i]);
}

static void a_timed_wait_ends_at_its_deadline(void **state)
{
    (void)state;
    struct condition *condition = env->condition_create(env);
    uint64_t deadline = env->now(env) + 10 * MILLISECOND;
    int returns = 0;

    env->lock(env, mutex);
    for (; env->now(env) < deadline; returns++)
        env->wait(env, condition, mutex, deadline);
    env->wait_for_timer(env, condition, mutex, 0);
    env->unlock(env, mutex);
    assert_in_range(returns, 0, 3);
    env->condition_destroy(env, condition);
}

static void note_thread(struct ev_loop *loop, void *arg)
{
    *(pid_t *)arg = ev_depth(loop) == 1 ? gettid() : 0;
}

static void calls_run_inside_the_loop(void **state)
{
    (void)state;
    pid_t thread = 0;
    host_env_call_on_loop(env, note_thread, &thread);
    assert_true(thread != 0 && thread != gettid());
}

static void take_and_wait(void *pool)
{
    pool_give(pool, pool_take(pool, TAKE_WAITING));
}

static void a_pool_keeps_half_from_started_batches(void **state)
{
    (void)state;
    struct pool pool;
    int items[4];

    pool_init(&pool);
    assert_null(pool_take(&pool, TAKE_WAITING));
    for (size_t i = 0; i < COUNT_OF(items); i++)
        pool_add(&pool, &items[i]);
    assert_non_null(pool_take(&pool, TAKE_SPARE));
    assert_non_null(pool_take(&pool, TAKE_SPARE));
    assert_null(pool_take(&pool, TAKE_SPARE));
    assert_non_null(pool_take(&pool, TAKE_FREE));
    assert_non_null(pool_take(&pool, TAKE_WAITING));
    assert_null(pool_take(&pool, TAKE_FREE));

    struct thread *waiters[3];
    for (size_t i = 0; i < COUNT_OF(waiters); i++)
        waiters[i] = env->thread_start(env, "waiter", take_and_wait, &pool);
    pool_give(&pool, &items[0]);
    for (size_t i = 0; i < COUNT_OF(waiters); i++)
        env->thread_join(env, waiters[i]);
    assert_ptr_equal(pool_remove(&pool), &items[0]);
    assert_null(pool_remove(&pool));
    pool_destroy(&pool);
}

static void the_tightest_memory_limit_counts(void **state)
{
    (void)state;
    must("mkdir -p proc/self && printf 'MemTotal: 900000 kB\\nMemAvailable:  409600 kB\\n' "
         ">proc/meminfo");
    assert_int_equal(host_memory_room(".").bytes, 400 * MIB);

    must("echo 0::/a/b >proc/self/cgroup && mkdir -p sys/fs/cgroup/a/b && cd sys/fs/cgroup/a && "
         "echo max >b/memory.max && echo 209715200 >memory.max && "
         "printf 'file 99999999\\nanon 52428800\\nanon_thp 1\\n' >memory.stat");
    assert_int_equal(host_memory_room(".").bytes, 150 * MIB);
    assert_contains(host_memory_room(".").limit, "control group");

    /* In a container, the group that the process is told of is mounted as the root. */
    must("printf '4:memory:/docker/x\\n0::/\\n' >proc/self/cgroup && mkdir sys/fs/cgroup/memory && "
         "echo 33554432 >sys/fs/cgroup/memory/memory.limit_in_bytes");
    assert_int_equal(host_memory_room(".").bytes, 32 * MIB);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(memory_is_zeroed_and_aligned),
        cmocka_unit_test(memory_is_untouched_until_the_start_and_resident_from_then_on),
        cmocka_unit_test(each_timer_wakes_only_its_own_worker),
        cmocka_unit_test(a_timed_wait_ends_at_its_deadline),
        cmocka_unit_test(calls_run_inside_the_loop),
        cmocka_unit_test(a_pool_keeps_half_from_started_batches),
        scratch_test(the_tightest_memory_limit_counts),
    };
    return cmocka_run_group_tests(tests, make_env, destroy_env);
}
