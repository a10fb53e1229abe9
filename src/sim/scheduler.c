#include "sim/sim.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "base/tail_queue.h"
#include "os/fiber.h"
#include "sim/ledger.h"

/* So many locks and waits at one instant mean that a thread is spinning. */
#define MOST_STEPS_AT_ONCE 100000000
#define PAUSE_PERCENT 10
#define EARLY_WAKE_PERCENT 1

TAILQ_HEAD(queue, runner);

/* A fiber and its place in the queues. Runners are used again, since stacks are slow to map. */
struct runner {
    struct scheduler *scheduler;
    struct fiber *fiber;
    struct thread *thread; /* NULL if the runner is spare */
    struct runner *next;   /* of all runners */
    struct queue *queue;   /* the one that holds it, or NULL */
    TAILQ_ENTRY(runner) in_queue, in_sleepers;
    uint64_t deadline; /* it is among the sleepers unless this is NEVER */
    const char *doing;
    unsigned locks_held;
};

struct thread {
    const char *name;
    void (*run)(void *);
    void *argument;
    bool done;
    struct queue joiners;
};

struct mutex {
    struct runner *owner;
    struct queue waiters;
};

struct condition {
    struct queue waiters;
};

struct scheduler {
    struct env env;
    struct scheduler_config config;
    struct random choices, numbers; /* the scheduler's own, and those that it hands out */
    struct ledger ledger;
    uint64_t now, steps_at_once;

    struct runner *runners;
    struct runner outside; /* stands for the caller between runs */
    struct runner *current;
    struct queue ready, sleepers; /* the latter by deadline */
    uint64_t ready_count, unjoined;

    enum run_end end;
    char diagnosis[DCD_ERROR_BYTES];
};

static struct scheduler *of(struct env *env)
{
    return (struct scheduler *)env;
}

static void diagnose(struct scheduler *s, enum run_end end, const char *cause)
{
    s->end = end;
    (void)snprintf(s->diagnosis, sizeof s->diagnosis, "%s, at %" PRIu64 " ns", cause, s->now);
    for (const struct runner *runner = s->runners; runner; runner = runner->next) {
        size_t used = strlen(s->diagnosis);
        if (runner->thread)
            (void)snprintf(s->diagnosis + used, sizeof s->diagnosis - used, "; %s %s",
                           runner->thread->name, runner == s->current ? "runs" : runner->doing);
    }
}

static _Noreturn void end_run(struct scheduler *s, enum run_end end, const char *cause)
{
    diagnose(s, end, cause);
    if (s->current != &s->outside)
        fiber_leave(s->current->fiber);
    (void)fprintf(stderr, "simulation: %s\n", s->diagnosis);
    abort();
}

static void require(struct scheduler *s, bool rule, const char *breach)
{
    if (!rule)
        end_run(s, RUN_MISUSE, breach);
}

static void make_ready(struct scheduler *s, struct runner *runner)
{
    if (runner->queue)
        TAILQ_REMOVE(runner->queue, runner, in_queue);
    if (runner->deadline != NEVER)
        TAILQ_REMOVE(&s->sleepers, runner, in_sleepers);
    runner->queue = NULL;
    runner->deadline = NEVER;
    runner->doing = "is ready";
    TAILQ_INSERT_TAIL(&s->ready, runner, in_queue);
    s->ready_count++;
}

static void ready_all(struct scheduler *s, struct queue *queue)
{
    while (!TAILQ_EMPTY(queue))
        make_ready(s, TAILQ_FIRST(queue));
}

static void add_sleeper(struct scheduler *s, struct runner *runner, uint64_t deadline)
{
    runner->deadline = deadline;
    struct runner *later = TAILQ_FIRST(&s->sleepers);
    while (later && later->deadline <= deadline)
        later = TAILQ_NEXT(later, in_sleepers);
    if (later)
        TAILQ_INSERT_BEFORE(later, runner, in_sleepers);
    else
        TAILQ_INSERT_TAIL(&s->sleepers, runner, in_sleepers);
}

static void advance_clock(struct scheduler *s, uint64_t time)
{
    if (time > s->now) {
        s->now = time;
        s->steps_at_once = 0;
    }
}

/* Leaves the processor until `deadline`, or until taken from `queue`, which may be NULL. */
static void block(struct scheduler *s, struct queue *queue, uint64_t deadline, const char *doing)
{
    struct runner *self = s->current;
    if (self == &s->outside) {
        require(s, deadline != NEVER, "an endless wait outside a run");
        advance_clock(s, deadline);
        return;
    }
    self->doing = doing;
    self->queue = queue;
    if (queue)
        TAILQ_INSERT_TAIL(queue, self, in_queue);
    if (deadline <= s->now)
        make_ready(s, self);
    else if (deadline != NEVER)
        add_sleeper(s, self, deadline);
    fiber_leave(self->fiber);
}

/* A point at which another thread may get in. */
static void step(struct scheduler *s)
{
    if (++s->steps_at_once > MOST_STEPS_AT_ONCE)
        end_run(s, RUN_ENDLESS, "threads spin while the clock stands still");
    if (!s->config.preempt_percent || !random_chance(&s->choices, s->config.preempt_percent))
        return;
    uint64_t pause = 0;
    if (random_chance(&s->choices, PAUSE_PERCENT))
        pause = random_between(&s->choices, 0, s->config.longest_pause);
    block(s, NULL, s->now + pause, "is pre-empted");
}

/* Gives NULL if no thread will ever run again. */
static struct runner *choose(struct scheduler *s)
{
    if (!s->ready_count && !TAILQ_EMPTY(&s->sleepers))
        advance_clock(s, TAILQ_FIRST(&s->sleepers)->deadline);
    while (!TAILQ_EMPTY(&s->sleepers) && TAILQ_FIRST(&s->sleepers)->deadline <= s->now)
        make_ready(s, TAILQ_FIRST(&s->sleepers));
    struct runner *runner = TAILQ_FIRST(&s->ready);
    if (!runner)
        return NULL;
    if (s->config.preempt_percent)
        for (uint64_t skip = random_below(&s->choices, s->ready_count); skip; skip--)
            runner = TAILQ_NEXT(runner, in_queue);
    TAILQ_REMOVE(&s->ready, runner, in_queue);
    s->ready_count--;
    return runner;
}

static uint64_t sim_now(struct env *env)
{
    return of(env)->now;
}

static uint64_t sim_random(struct env *env)
{
    return random_next(&of(env)->numbers);
}

static void sim_log(struct env *env, enum dcd_log_level level, const char *message)
{
    const struct scheduler_config *config = &of(env)->config;
    if (config->log)
        config->log(config->log_context, level, message);
}

static void *sim_allocate(struct env *env, size_t bytes)
{
    return ledger_allocate(&of(env)->ledger, bytes);
}

static void sim_release(struct env *env, void *memory)
{
    require(of(env), ledger_release(&of(env)->ledger, memory), "release of unknown memory");
}

static struct mutex *sim_mutex_create(struct env *env)
{
    struct mutex *mutex = sim_allocate(env, sizeof *mutex);
    if (mutex)
        TAILQ_INIT(&mutex->waiters);
    return mutex;
}

static void sim_mutex_destroy(struct env *env, struct mutex *mutex)
{
    require(of(env), !mutex || !mutex->owner, "a mutex is destroyed while held");
    sim_release(env, mutex);
}

static void sim_lock(struct env *env, struct mutex *mutex)
{
    struct scheduler *s = of(env);
    require(s, mutex->owner != s->current, "a mutex is locked twice");
    step(s);
    while (mutex->owner)
        block(s, &mutex->waiters, NEVER, "waits for a mutex");
    mutex->owner = s->current;
    s->current->locks_held++;
}

static void let_go(struct scheduler *s, struct mutex *mutex)
{
    require(s, mutex->owner == s->current, "a mutex is not held by the thread that lets it go");
    mutex->owner = NULL;
    s->current->locks_held--;
    ready_all(s, &mutex->waiters);
}

static void sim_unlock(struct env *env, struct mutex *mutex)
{
    let_go(of(env), mutex);
    step(of(env));
}

static struct condition *sim_condition_create(struct env *env)
{
    struct condition *condition = sim_allocate(env, sizeof *condition);
    if (condition)
        TAILQ_INIT(&condition->waiters);
    return condition;
}

static void sim_condition_destroy(struct env *env, struct condition *condition)
{
    require(of(env), !condition || TAILQ_EMPTY(&condition->waiters),
            "a condition is destroyed while awaited");
    sim_release(env, condition);
}

static void sim_wait(struct env *env, struct condition *condition, struct mutex *mutex,
                     uint64_t deadline)
{
    struct scheduler *s = of(env);
    let_go(s, mutex);
    if (s->config.preempt_percent && random_chance(&s->choices, EARLY_WAKE_PERCENT))
        deadline = s->now;
    block(s, &condition->waiters, deadline,
          deadline == NEVER ? "waits with no deadline" : "waits with a deadline");
    sim_lock(env, mutex);
}

static void sim_wait_for_timer(struct env *env, struct condition *condition, struct mutex *mutex,
                               uint64_t deadline)
{
    require(of(env), TAILQ_EMPTY(&condition->waiters), "a timer's condition has two waiters");
    sim_wait(env, condition, mutex, deadline);
}

static void sim_give_way(struct env *env, struct mutex *mutex)
{
    sim_unlock(env, mutex);
    sim_lock(env, mutex);
}

static bool sim_ask_for_pause(struct env *env)
{
    (void)env;
    return false;
}

static void sim_wake(struct env *env, struct condition *condition)
{
    require(of(env), of(env)->current->locks_held > 0, "a wake-up without the mutex");
    ready_all(of(env), &condition->waiters);
}

static void runner_main(void *argument)
{
    struct runner *self = argument;
    self->thread->run(self->thread->argument);
    require(self->scheduler, !self->locks_held, "a thread ends with a mutex held");
    self->thread->done = true;
    ready_all(self->scheduler, &self->thread->joiners);
    self->thread = NULL;
    fiber_leave(self->fiber);
}

static struct runner *spare_runner(struct scheduler *s)
{
    struct runner *runner = s->runners;
    while (runner && runner->thread)
        runner = runner->next;
    if (runner)
        return runner;
    runner = malloc(sizeof *runner);
    if (!runner)
        return NULL;
    *runner = (struct runner){.scheduler = s, .fiber = fiber_create(), .next = s->runners};
    if (!runner->fiber) {
        free(runner);
        return NULL;
    }
    s->runners = runner;
    return runner;
}

static bool launch(struct scheduler *s, struct thread *thread)
{
    struct runner *runner = spare_runner(s);
    if (!runner)
        return false;
    TAILQ_INIT(&thread->joiners);
    runner->thread = thread;
    runner->queue = NULL;
    runner->deadline = NEVER;
    runner->locks_held = 0;
    fiber_prepare(runner->fiber, runner_main, runner);
    make_ready(s, runner);
    return true;
}

static struct thread *sim_thread_start(struct env *env, const char *name, void (*run)(void *),
                                       void *argument)
{
    struct scheduler *s = of(env);
    require(s, s->current != &s->outside, "a thread is started outside a run");
    struct thread *thread = sim_allocate(env, sizeof *thread);
    if (!thread)
        return NULL;
    *thread = (struct thread){.name = name, .run = run, .argument = argument};
    if (!launch(s, thread)) {
        sim_release(env, thread);
        return NULL;
    }
    s->unjoined++;
    return thread;
}

static void sim_thread_join(struct env *env, struct thread *thread)
{
    if (!thread)
        return;
    while (!thread->done)
        block(of(env), &thread->joiners, NEVER, "waits for a thread");
    of(env)->unjoined--;
    sim_release(env, thread);
}

static const struct env simulated_env = {
    .now = sim_now,
    .random = sim_random,
    .log = sim_log,
    .allocate = sim_allocate,
    .release = sim_release,
    .mutex_create = sim_mutex_create,
    .mutex_destroy = sim_mutex_destroy,
    .lock = sim_lock,
    .unlock = sim_unlock,
    .condition_create = sim_condition_create,
    .condition_destroy = sim_condition_destroy,
    .wait = sim_wait,
    .wait_for_timer = sim_wait_for_timer,
    .wake = sim_wake,
    .give_way = sim_give_way,
    .ask_for_pause = sim_ask_for_pause,
    .thread_start = sim_thread_start,
    .thread_join = sim_thread_join,
};

struct scheduler *scheduler_create(const struct scheduler_config *config)
{
    struct scheduler *s = calloc(1, sizeof *s);
    if (s)
        scheduler_reset(s, config);
    return s;
}

void scheduler_reset(struct scheduler *s, const struct scheduler_config *config)
{
    struct runner *runners = s->runners;
    for (struct runner *runner = runners; runner; runner = runner->next)
        runner->thread = NULL;
    ledger_clear(&s->ledger);
    *s = (struct scheduler){.env = simulated_env,
                            .config = *config,
                            .choices = {scatter(config->seed)},
                            .numbers = {scatter(~config->seed)},
                            .runners = runners,
                            .current = &s->outside};
    TAILQ_INIT(&s->ready);
    TAILQ_INIT(&s->sleepers);
}

void scheduler_destroy(struct scheduler *s)
{
    if (!s)
        return;
    while (s->runners) {
        struct runner *runner = s->runners;
        s->runners = runner->next;
        fiber_destroy(runner->fiber);
        free(runner);
    }
    ledger_clear(&s->ledger);
    free(s);
}

struct env *scheduler_env(struct scheduler *s)
{
    return &s->env;
}

static void take_turn(struct scheduler *s)
{
    struct runner *runner = choose(s);
    if (!runner) {
        diagnose(s, RUN_DEADLOCK, "deadlock");
    } else if (s->config.time_limit && s->now > s->config.time_limit) {
        diagnose(s, RUN_ENDLESS, "the time limit has passed");
    } else {
        s->current = runner;
        fiber_enter(runner->fiber);
        s->current = &s->outside;
    }
}

enum run_end scheduler_run(struct scheduler *s, void (*first)(void *), void *argument)
{
    struct thread thread = {.name = "main", .run = first, .argument = argument};
    if (!launch(s, &thread))
        diagnose(s, RUN_MISUSE, "no memory for a stack");
    while (!thread.done && s->end == RUN_FINISHED)
        take_turn(s);
    if (s->end == RUN_FINISHED && s->unjoined)
        diagnose(s, RUN_MISUSE, "a thread was never joined");
    return s->end;
}

const char *scheduler_diagnosis(const struct scheduler *s)
{
    return s->diagnosis;
}

void scheduler_cut(struct scheduler *s)
{
    end_run(s, RUN_CUT, "cut");
}

uint64_t scheduler_now(const struct scheduler *s)
{
    return s->now;
}

void scheduler_sleep_until(struct scheduler *s, uint64_t time)
{
    require(s, !s->current->locks_held, "a mutex is held across I/O");
    step(s);
    if (time > s->now)
        block(s, NULL, time, "sleeps");
}

struct allocations scheduler_allocations(const struct scheduler *s)
{
    return s->ledger.totals;
}

void scheduler_fail_allocation(struct scheduler *s, uint64_t nth)
{
    s->ledger.failing_call = nth ? s->ledger.totals.calls + nth : 0;
}
