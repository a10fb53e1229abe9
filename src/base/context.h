/*
 * What all parts of one engine share, and the one mutex that guards their state.
 *
 * The parts are called with the mutex held, and it is never held across I/O. A function that may
 * release it for a while is marked WAITS, and its caller must then look again at whatever it had
 * read. Any other function is one atomic step. docs/design.md lists the invariants that they cite.
 */
#ifndef DCD_BASE_CONTEXT_H
#define DCD_BASE_CONTEXT_H

#include <assert.h>
#include <errno.h>
#include <string.h>

#include "base/counters.h"
#include "base/env.h"
#include "base/monitor.h"
#include "base/settings.h"
#include "base/units.h"

#ifdef NDEBUG
#error "dcd's assertions stop it before it harms data, so they must stay on"
#endif

/*
 * For Clang's -Wthread-safety, which `make lint` runs. Whoever takes the mutex gains the right to
 * wait, and passes it on only to functions marked WAITS. So a missing mark is an error.
 */
#ifdef __clang__
#define ANALYSED(...) __attribute__((__VA_ARGS__))
#else
#define ANALYSED(...)
#endif
typedef int ANALYSED(capability("right")) analysed_right;
extern analysed_right right_to_wait;
#define WAITS ANALYSED(requires_capability(right_to_wait))

#define MOST_ALLOCATIONS 64U

enum event {
    EVENT_LOG,      /* a turn of the log, or a discard, ended */
    EVENT_MIRROR,   /* a turn of the mirror ended */
    EVENT_FILL,     /* a copy of the log has been filled */
    EVENT_GROUP,    /* the writers that a commit waits for have come */
    EVENT_BACKING,  /* a turn of the data disk, or its last batch, ended */
    EVENT_PROGRESS, /* dirty data left, log space came free, or a sweep ended */
    EVENT_UNLOCK,   /* a range lock was released */
    EVENT_GATE,     /* the gate opened, or the last request behind it ended */
    EVENT_CLUSTER,  /* a read-ahead ended */
    EVENT_NONE,     /* for plain sleeping */
    /* Work for a background thread, which is the only one to wait for it. */
    EVENT_COMMITTER,
    EVENT_RECLAIMER,
    EVENT_DESTAGER,
    EVENT_READER,
    EVENT_FOLLOWER,
    EVENT_COUNT
};

struct context {
    struct env *env;
    struct mutex *mutex;
    bool is_locked;
    unsigned turns; /* a bit for each rank of turn that the mutex's holder has */
    struct condition *events[EVENT_COUNT];

    void *allocations[MOST_ALLOCATIONS];
    unsigned allocation_count;
    bool out_of_memory;

    struct settings settings;
    struct counters counters;
    struct monitor cache, mirror, data; /* the first two may have no device */
    struct monitor *leader;             /* the copy of the log that is read */
    uint64_t opened_at;
    unsigned requests_running; /* of clients; the volume keeps these two */
    uint64_t last_request_at;  /* when it ended */
    bool cache_leaves;         /* it is being emptied, to be taken out */
    bool started, stopping;    /* the background threads */
};

/* These two are called without the mutex. After a failed init, destroy is still due. */
int context_init(struct context *context, struct env *env, const struct settings *settings,
                 struct device *cache, struct device *data);
void context_destroy(struct context *context);

/*
 * Zeroed memory that lasts as long as the context; or NULL, and then `out_of_memory` is set. One
 * thread at a time allocates and releases, and needs no mutex for that.
 */
void *context_allocate(struct context *context, uint64_t bytes);
/* Releases early what was allocated since `allocation_count` had this value. */
void context_release_since(struct context *context, unsigned allocation_count);

ANALYSED(acquire_capability(right_to_wait), no_thread_safety_analysis)
void context_lock(struct context *context);
ANALYSED(release_capability(right_to_wait), no_thread_safety_analysis)
void context_unlock(struct context *context);
/* These two surround work that is done without the mutex. The thread keeps its turns. */
WAITS unsigned context_step_out(struct context *context);
WAITS void context_step_in(struct context *context, unsigned turns);
/* Runs a batch on the monitor's device. */
WAITS int context_run(struct context *context, struct monitor *monitor, struct io_batch *batch);

static inline uint64_t context_now(const struct context *context)
{
    return context->env->now(context->env);
}

uint32_t context_seconds(const struct context *context);

void context_wake(struct context *context, enum event event);
WAITS void context_wait(struct context *context, enum event event, uint64_t deadline);
WAITS void context_sleep_until(struct context *context, uint64_t deadline);
/* As the environment's `give_way`. */
WAITS void context_give_way(struct context *context);

/* Measures how long a wait has gone without progress, leaving out time when the process stood. */
struct stall_timer {
    uint64_t waited, progress;
};

#define WAIT_SLICE (100 * MILLISECOND)

/* Waits a slice for `event`. Gives -ETIMEDOUT once `progress` has stood for `stall-timeout`. */
WAITS int context_await_progress(struct context *context, enum event event,
                                 struct stall_timer *timer, uint64_t progress);

/* A background thread's look at its deadlines. If none has come, it sleeps until `next`. */
struct alarm {
    uint64_t now, next;
};

static inline void alarm_set(struct alarm *alarm, uint64_t deadline)
{
    alarm->next = min_u64(alarm->next, deadline);
}

static inline bool alarm_is_due(struct alarm *alarm, uint64_t deadline)
{
    alarm_set(alarm, deadline);
    return alarm->now >= deadline;
}

#endif
