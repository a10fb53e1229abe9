/* The way from the engine to the log: repeats, the queue, and a log that is stuck. */
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../nbd/scratch.h"
#include "host/host.h"
#include "host/repeats.h"

#define HOUR (3600 * SECOND)

static struct repeats repeats;
static struct message heard[2 * MESSAGES_QUEUED];
static atomic_uint calls, returns;
static atomic_bool stuck;
static sem_t release;

static int forget(void **state)
{
    (void)state;
    alarm(120);
    memset(&repeats, 0, sizeof repeats);
    calls = returns = 0;
    stuck = false;
    return sem_init(&release, 0, 0);
}

static void hear(void *context, enum dcd_log_level level, const char *text)
{
    struct message *message = &heard[calls % COUNT_OF(heard)];
    bool waits = atomic_exchange(&stuck, false);
    (void)context;
    message->level = level;
    (void)snprintf(message->text, sizeof message->text, "%s", text);
    calls++;
    if (waits)
        sem_wait(&release);
    returns++;
}

static bool passes(const char *text, uint64_t now)
{
    struct message message = {.level = DCD_LOG_ERROR};
    (void)snprintf(message.text, sizeof message.text, "%s", text);
    return repeats_pass(&repeats, &message, now);
}

static void only_numbers_outside_names_are_ignored(void **state)
{
    static const struct {
        const char *first, *second;
        bool alike;
    } cases[] = {
        {"read of 512 bytes at 0: bad", "read of 65536 bytes at 1,048,576: bad", true},
        {"away for 850 ms, with 512 B", "away for 3 min 20 s, with 1.50 MiB", true},
        {"failed (1 of 3)", "failed (2 of 3)", true},
        {"a at offset 512: failed at 1", "a at offset 512: failed at 5120", true},
        {"a at offset 512: gone", "a at offset 5120: gone", false},
        {"/dev/sda1 failed", "/dev/sda2 failed", false},
        {"nbd://10.0.0.1 is away", "nbd://10.0.0.2 is away", false},
        {"at 5: Input/output error", "at 5: No space left on device", false},
    };
    (void)state;

    repeats_add_name(&repeats, "a at offset 512");
    repeats_add_name(&repeats, "a at offset 5120");
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        for (int round = 0; round < REPEATS_PASSED; round++)
            assert_true(passes(cases[i].first, SECOND));
        assert_int_equal(passes(cases[i].second, SECOND), !cases[i].alike);
    }
}

static void a_day_of_failure_is_short_and_fully_counted(void **state)
{
    static const uint64_t gaps[] = {SECOND, 45 * SECOND, 1000 * SECOND};
    (void)state;

    for (size_t i = 0; i < COUNT_OF(gaps); i++) {
        uint64_t lines = 0, posted = 0, told = 0;
        struct message summary;
        memset(&repeats, 0, sizeof repeats);
        for (uint64_t now = 0; now < 26 * HOUR; now += SECOND) {
            bool fails = now < 24 * HOUR && now % gaps[i] == 0;
            posted += fails;
            if (fails && passes("failed", now))
                lines++, told++;
            for (; repeats_sum_up(&repeats, now, now, &summary); lines++) {
                uint64_t count = 0;
                for (const char *at = summary.text; *at && strchr("0123456789,", *at); at++)
                    count = *at == ',' ? count : count * 10 + (uint64_t)(*at - '0');
                told += count ? count : 1;
            }
        }
        assert_in_range(lines, 10, 20);
        assert_int_equal(told, posted);
        assert_true(passes("failed", 26 * HOUR)); /* it is news again */
    }
}

static void before_the_loop_messages_wait_for_the_last_unlock(void **state)
{
    (void)state;
    struct env *env = host_env_create(hear, NULL);
    struct mutex *outer = env->mutex_create(env);
    struct mutex *inner = env->mutex_create(env);

    env_log(env, DCD_LOG_INFO, "at once");
    assert_int_equal(calls, 1);
    env->lock(env, outer);
    env->lock(env, inner);
    env_log(env, DCD_LOG_ERROR, "later");
    env->unlock(env, inner);
    assert_int_equal(calls, 1);
    env->unlock(env, outer);
    assert_int_equal(calls, 2);
    assert_string_equal(heard[1].text, "later");
    assert_int_equal(heard[1].level, DCD_LOG_ERROR);

    env->mutex_destroy(env, inner);
    env->mutex_destroy(env, outer);
    host_env_destroy(env);
}

static void a_fork_inherits_no_message(void **state)
{
    (void)state;
    struct env *env = host_env_create(hear, NULL);
    for (int i = 0; i < REPEATS_PASSED + 7; i++)
        env_log(env, DCD_LOG_ERROR, "block %d is bad", i);
    host_env_rest(env);
    assert_contains(heard[REPEATS_PASSED].text, "7 more like this");
    assert_contains(heard[REPEATS_PASSED].text, "block 11 is bad");

    pid_t child = fork();
    host_env_destroy(env);
    if (child == 0)
        _exit((int)calls);
    int status;
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(WEXITSTATUS(status), REPEATS_PASSED + 1);
    assert_int_equal(calls, REPEATS_PASSED + 1);
}

static void a_stuck_log_holds_up_nobody_and_overflow_is_counted(void **state)
{
    (void)state;
    struct env *env = host_env_create(hear, NULL);
    assert_int_equal(host_env_start_loop(env, NULL), 0);
    stuck = true;
    env_log(env, DCD_LOG_INFO, "first");
    EVENTUALLY(calls == 1);
    for (int i = 0; i < 1000; i++)
        env_log(env, DCD_LOG_ERROR, "block %d is bad", i);
    for (int i = 0; i < MESSAGES_QUEUED; i++)
        env_log(env, DCD_LOG_ERROR, "disk%d is bad", i);
    sem_post(&release);
    host_env_destroy(env);

    assert_int_equal(calls, 1 + MESSAGES_QUEUED + 2);
    assert_string_equal(heard[1 + REPEATS_PASSED].text, "disk0 is bad");
    assert_contains(heard[calls - 2].text, "missed 5 of");
    assert_contains(heard[calls - 1].text, "995 more like this");
}

static void a_long_list_loses_no_line(void **state)
{
    (void)state;
    struct messages *messages = messages_create(hear, NULL);
    assert_int_equal(messages_start(messages), 0);
    for (int i = 0; i < 1000; i++)
        messages_post_each(messages, DCD_LOG_ERROR, "a range is damaged");
    messages_destroy(messages, HOUR);
    assert_int_equal(calls, 1000);
}

static unsigned thread_count(void)
{
    unsigned count = 0;
    for (const char *at = must("cat /proc/%d/task/*/comm || true", getpid());
         (at = strstr(at, "dcd-log")); at++)
        count++;
    return count;
}

static void a_close_leaves_a_log_that_is_stuck_for_good(void **state)
{
    (void)state;
    struct messages *messages = messages_create(hear, NULL);
    assert_int_equal(messages_start(messages), 0);
    stuck = true;
    messages_post(messages, DCD_LOG_INFO, "first");
    messages_post(messages, DCD_LOG_INFO, "second");
    messages_destroy(messages, 10 * MILLISECOND);
    EVENTUALLY(calls == 1);
    assert_int_equal(returns, 0);
    assert_int_equal(thread_count(), 1);

    sem_post(&release);
    EVENTUALLY(thread_count() == 0);
    assert_int_equal(calls, 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup(only_numbers_outside_names_are_ignored, forget),
        cmocka_unit_test_setup(a_day_of_failure_is_short_and_fully_counted, forget),
        cmocka_unit_test_setup(before_the_loop_messages_wait_for_the_last_unlock, forget),
        cmocka_unit_test_setup(a_fork_inherits_no_message, forget),
        cmocka_unit_test_setup(a_stuck_log_holds_up_nobody_and_overflow_is_counted, forget),
        cmocka_unit_test_setup(a_long_list_loses_no_line, forget),
        cmocka_unit_test_setup(a_close_leaves_a_log_that_is_stuck_for_good, forget),
    };
    return cmocka_run_group_tests(tests, scratch_setup, scratch_teardown);
}
