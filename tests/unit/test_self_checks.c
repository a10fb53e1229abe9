/* The core's assertions stop a process that breaks a rule, and only such a one. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <signal.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cache/internal.h"
#include "log/internal.h"
#include "options/options.h"
#include "sim/sim.h"

static struct context context;

/* Runs in a child that holds the mutex. With `errs`, it breaks its rule. */
typedef void deed_fn(bool errs);

static int status_after(deed_fn *deed, bool errs)
{
    pid_t child = fork();
    assert_true(child >= 0);
    if (child == 0) {
        struct settings settings = settings_default();
        struct env *env = scheduler_env(scheduler_create(&(struct scheduler_config){0}));
        (void)setrlimit(RLIMIT_CORE, &(struct rlimit){0});
        (void)signal(SIGABRT, SIG_DFL);
        if (context_init(&context, env, &settings, NULL, NULL))
            _exit(1);
        context_lock(&context);
        deed(errs);
        _exit(0);
    }
    int status = 0;
    assert_int_equal(waitpid(child, &status, 0), child);
    return status;
}

static void only_the_error_aborts(void **state)
{
    deed_fn *deed = *(deed_fn **)*state;
    assert_int_equal(status_after(deed, false), 0);
    int status = status_after(deed, true);
    assert_true(WIFSIGNALED(status));
    assert_int_equal(WTERMSIG(status), SIGABRT);
}

static struct slots picked_slot(void)
{
    struct slots slots;
    if (slots_init(&slots, &context, 64))
        _exit(1);
    slots_step(&slots, 0, STEP_WRITE, UINT8_MAX);
    slots_step(&slots, 0, STEP_PICK, UINT8_MAX);
    return slots;
}

static void evicting_what_is_not_destaged(bool errs)
{
    struct slots slots = picked_slot();
    slots_step(&slots, 0, errs ? STEP_REFUSE : STEP_DESTAGE, UINT8_MAX);
    slots_step(&slots, 0, STEP_EVICT, UINT8_MAX);
}

static void writing_over_a_live_slot(bool errs)
{
    struct slots slots = picked_slot();
    slots_step(&slots, errs ? 0 : 1, STEP_WRITE, UINT8_MAX);
}

static void taking_turns_out_of_order(bool errs)
{
    struct turn checkpoint = {TURN_CHECKPOINT, EVENT_LOG, false};
    struct turn flush = {TURN_CACHE_FLUSH, EVENT_LOG, false};
    turn_take(&context, errs ? &flush : &checkpoint);
    context_step_in(&context, context_step_out(&context));
    turn_take(&context, errs ? &checkpoint : &flush);
}

static void leaving_with_a_turn(bool errs)
{
    struct turn flush = {TURN_CACHE_FLUSH, EVENT_LOG, false};
    turn_take(&context, &flush);
    if (!errs)
        turn_end(&context, &flush);
    context_unlock(&context);
}

static void append_zero_range(bool is_locked, uint64_t durable_beyond_written)
{
    struct found_superblock found = {0};
    if (!geometry_make(&found.super.geometry, 16, 32, 1))
        _exit(1);
    found.super.tail = found.super.summarised = found.super.geometry.ring_blocks;
    struct log *log = log_create(&context, &found, NULL);
    log->durable += durable_beyond_written;
    if (!is_locked)
        context_unlock(&context);
    if (log_append(log, APPEND_CLIENT, (struct entry){.kind = ENTRY_ZERO, .sectors = 1}, NULL,
                   &(uint64_t){0}))
        _exit(1);
}

static void appending_without_the_mutex(bool errs)
{
    append_zero_range(!errs, 0);
}

static void calling_durable_what_is_not_written(bool errs)
{
    append_zero_range(true, errs);
}

#define TEST(deed)                                                                                 \
    {                                                                                              \
#deed, only_the_error_aborts, NULL, NULL, &(deed_fn *)                                     \
        {                                                                                          \
            deed                                                                                   \
        }                                                                                          \
    }

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(evicting_what_is_not_destaged), TEST(writing_over_a_live_slot),
        TEST(taking_turns_out_of_order),     TEST(leaving_with_a_turn),
        TEST(appending_without_the_mutex),   TEST(calling_durable_what_is_not_written),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
