/* Stands between those who have something to say and a log that may be slow, or stuck. */
#include "host/host.h"

#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/human.h"
#include "host/repeats.h"
#include "os/resident.h"
#include "os/threads.h"

struct messages {
    dcd_log_fn *log;
    void *log_context;
    pthread_t thread;
    bool has_thread;
    atomic_bool has_news; /* spares messages_deliver the lock */

    pthread_mutex_t lock; /* guards the rest, and is never held in a call of the log */
    pthread_cond_t changed;
    bool delivering, closing, ended, abandoned;
    uint64_t call_began;
    uint64_t dropped;
    unsigned first, count;
    struct message queue[MESSAGES_QUEUED];
    struct repeats repeats;
};

/* Not through stdio, whose lock exit() may wait for. */
void log_to_standard_error(void *context, enum dcd_log_level level, const char *message)
{
    static const char *const prefixes[] = {
        [DCD_LOG_ERROR] = "error: ", [DCD_LOG_WARNING] = "warning: ", [DCD_LOG_INFO] = ""};
    char line[DCD_ERROR_BYTES + 32];
    (void)context;
    int length = snprintf(line, sizeof line, "dcd: %s%s\n", prefixes[level], message);
    (void)!write(STDERR_FILENO, line, (size_t)length);
}

struct messages *messages_create(dcd_log_fn *log, void *log_context)
{
    struct messages *messages = calloc(1, sizeof *messages);
    if (!messages)
        return NULL;
    messages->log = log ? log : log_to_standard_error;
    messages->log_context = log_context;
    pthread_mutex_init(&messages->lock, NULL);
    monotonic_condition_init(&messages->changed);
    return messages;
}

static void messages_free(struct messages *messages)
{
    pthread_cond_destroy(&messages->changed);
    pthread_mutex_destroy(&messages->lock);
    free(messages);
}

void messages_add_name(struct messages *messages, const char *name)
{
    pthread_mutex_lock(&messages->lock);
    repeats_add_name(&messages->repeats, name);
    pthread_mutex_unlock(&messages->lock);
}

static struct message message_of(enum dcd_log_level level, const char *text)
{
    struct message message = {.level = level};
    (void)snprintf(message.text, sizeof message.text, "%s", text);
    return message;
}

static void enqueue(struct messages *messages, const struct message *message)
{
    if (messages->count < MESSAGES_QUEUED)
        messages->queue[(messages->first + messages->count++) % MESSAGES_QUEUED] = *message;
    else
        messages->dropped++;
    pthread_cond_broadcast(&messages->changed);
}

void messages_post(struct messages *messages, enum dcd_log_level level, const char *text)
{
    struct message message = message_of(level, text);

    pthread_mutex_lock(&messages->lock);
    uint64_t due = repeats_due(&messages->repeats);
    if (repeats_pass(&messages->repeats, &message, clock_now()))
        enqueue(messages, &message);
    else if (repeats_due(&messages->repeats) < due)
        pthread_cond_broadcast(&messages->changed);
    messages->has_news = true;
    pthread_mutex_unlock(&messages->lock);
}

/* Waits for the thread to get on. Gives false if its call of the log has outlasted `patience`. */
static bool await_courier(struct messages *messages, uint64_t patience)
{
    uint64_t now = clock_now();
    uint64_t deadline = (messages->delivering ? messages->call_began : now) + patience;
    if (now >= deadline)
        return false;
    monotonic_wait(&messages->changed, &messages->lock, deadline);
    return true;
}

void messages_post_each(struct messages *messages, enum dcd_log_level level, const char *text)
{
    struct message message = message_of(level, text);

    pthread_mutex_lock(&messages->lock);
    while (messages->has_thread && messages->count == MESSAGES_QUEUED)
        if (!await_courier(messages, MESSAGES_PATIENCE))
            break;
    enqueue(messages, &message);
    messages->has_news = true;
    pthread_mutex_unlock(&messages->lock);
    messages_deliver(messages);
}

static bool take(struct messages *messages, bool all, struct message *message)
{
    if (messages->count > 0) {
        *message = messages->queue[messages->first];
        messages->first = (messages->first + 1) % MESSAGES_QUEUED;
        messages->count--;
        return true;
    }
    if (messages->dropped > 0) {
        message->level = DCD_LOG_WARNING;
        (void)snprintf(message->text, sizeof message->text,
                       "the log did not keep up, and missed %s of dcd's messages; dcdctl status "
                       "gives the present state",
                       human_count(messages->dropped).text);
        messages->dropped = 0;
        return true;
    }
    uint64_t now = clock_now();
    return repeats_sum_up(&messages->repeats, now, all ? NEVER : now, message);
}

/* Called with the lock held, which it lets go of meanwhile. One thread at a time keeps the order.
 */
static void deliver(struct messages *messages, bool all)
{
    struct message message;

    if (messages->delivering)
        return;
    messages->delivering = true;
    while (!messages->abandoned && take(messages, all || messages->closing, &message)) {
        messages->call_began = clock_now();
        pthread_cond_broadcast(&messages->changed);
        pthread_mutex_unlock(&messages->lock);
        messages->log(messages->log_context, message.level, message.text);
        pthread_mutex_lock(&messages->lock);
    }
    messages->delivering = false;
    messages->has_news = false;
}

static void deliver_here(struct messages *messages, bool all)
{
    if (messages->has_thread)
        return;
    pthread_mutex_lock(&messages->lock);
    deliver(messages, all);
    pthread_mutex_unlock(&messages->lock);
}

void messages_deliver(struct messages *messages)
{
    if (messages->has_news)
        deliver_here(messages, false);
}

void messages_deliver_all(struct messages *messages)
{
    deliver_here(messages, true);
}

static void *run_courier(void *arg)
{
    struct messages *messages = arg;

    pthread_mutex_lock(&messages->lock);
    for (deliver(messages, false); !messages->closing; deliver(messages, false))
        monotonic_wait(&messages->changed, &messages->lock, repeats_due(&messages->repeats));
    messages->ended = true;
    bool abandoned = messages->abandoned;
    pthread_cond_broadcast(&messages->changed);
    pthread_mutex_unlock(&messages->lock);
    if (abandoned)
        messages_free(messages);
    return NULL;
}

int messages_start(struct messages *messages)
{
    make_resident(messages, sizeof *messages);
    int result = quiet_thread_start(&messages->thread, "dcd-log", run_courier, messages);
    messages->has_thread = result == 0;
    return result;
}

/* Gives false if the thread is stuck in the log. It then owns `messages`. */
static bool end_courier(struct messages *messages, uint64_t patience)
{
    pthread_t thread = messages->thread;

    pthread_mutex_lock(&messages->lock);
    messages->closing = true;
    pthread_cond_broadcast(&messages->changed);
    while (!messages->ended && await_courier(messages, patience))
        ;
    messages->abandoned = !messages->ended;
    bool ended = messages->ended;
    pthread_mutex_unlock(&messages->lock);

    if (ended)
        pthread_join(thread, NULL);
    else
        pthread_detach(thread);
    return ended;
}

void messages_destroy(struct messages *messages, uint64_t patience)
{
    if (!messages)
        return;
    messages_deliver_all(messages);
    if (!messages->has_thread || end_courier(messages, patience))
        messages_free(messages);
}
