#include "host/nbd/queue.h"

#include <errno.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/error.h"
#include "base/human.h"
#include "base/tail_queue.h"
#include "base/units.h"
#include "host/nbd/command.h"

#define SLOTS 64
/* Their buffers are all resident, so the first slots have small ones. */
#define SMALL_SLOTS 24
#define SMALL_BUFFER_BYTES (16 * KIB)
/* A server may zero by writing, so a deadline is fair only if little is asked of it at once. */
#define MOST_BYTES_IN_FLIGHT (32 * MIB)

/* One call of remote_queue_run. It lives on the caller's stack. */
struct job {
    enum remote_task task;
    struct io_request *requests;
    size_t count;
    size_t sent_requests;
    uint64_t sent_bytes; /* of the next request */
    unsigned in_flight;
    TAILQ_ENTRY(job) turn;
};

TAILQ_HEAD(job_list, job);

struct slot {
    struct remote_queue *queue;
    struct remote_command command;
    bool busy;
    struct job *job; /* NULL once the caller has been told that the link is lost */
    struct io_request *request;
    uint64_t due; /* on the clock `waited` */
};

struct remote_queue {
    struct env *env;
    const char *name;
    uint64_t timeout;
    uint8_t *buffers;
    int doorbell; /* wakes the driver from its poll */

    pthread_mutex_t mutex; /* guards all below, and every job */
    pthread_cond_t changed;
    struct remote_link link;
    uint64_t offset, size;
    bool connected; /* if false, the link may still be open, but only to settle */
    bool driven;
    bool shutting_down; /* the server said so */
    uint64_t waited;
    uint64_t bytes_in_flight;
    struct job_list unsent;
    struct slot slots[SLOTS];
};

static uint64_t buffer_bytes_before(size_t slot)
{
    uint64_t small = min_u64(slot, SMALL_SLOTS);
    return small * SMALL_BUFFER_BYTES + (slot - small) * REMOTE_BUFFER_BYTES;
}

struct remote_queue *remote_queue_create(struct env *env, const char *name, uint64_t timeout)
{
    struct remote_queue *queue = env->allocate(env, sizeof *queue);
    if (!queue)
        return NULL;
    queue->env = env;
    queue->name = name;
    queue->timeout = timeout;
    pthread_mutex_init(&queue->mutex, NULL);
    pthread_cond_init(&queue->changed, NULL);
    TAILQ_INIT(&queue->unsent);
    queue->doorbell = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    queue->buffers = env->allocate(env, buffer_bytes_before(SLOTS));
    if (queue->doorbell < 0 || !queue->buffers) {
        remote_queue_destroy(queue);
        return NULL;
    }
    for (size_t i = 0; i < SLOTS; i++) {
        queue->slots[i].queue = queue;
        queue->slots[i].command.buffer = queue->buffers + buffer_bytes_before(i);
    }
    return queue;
}

static bool writes_are_unanswered(const struct remote_queue *queue)
{
    if (!remote_link_is_alive(&queue->link))
        return false;
    for (size_t i = 0; i < SLOTS; i++)
        if (queue->slots[i].busy && remote_command_changes_disk(&queue->slots[i].command))
            return true;
    return false;
}

bool remote_queue_is_settled(const struct remote_queue *queue)
{
    return !writes_are_unanswered(queue);
}

void remote_queue_destroy(struct remote_queue *queue)
{
    if (!queue)
        return;
    if (writes_are_unanswered(queue))
        env_log(queue->env, DCD_LOG_WARNING,
                "%s has left writes unanswered, which could land on top of newer ones; restart "
                "that server before the disk is used again",
                queue->name);
    remote_link_close(&queue->link);
    if (queue->doorbell >= 0)
        close(queue->doorbell);
    pthread_cond_destroy(&queue->changed);
    pthread_mutex_destroy(&queue->mutex);
    queue->env->release(queue->env, queue->buffers);
    queue->env->release(queue->env, queue);
}

void remote_queue_attach(struct remote_queue *queue, const struct remote_link *link,
                         uint64_t offset, uint64_t size)
{
    queue->link = *link;
    queue->offset = offset;
    queue->size = size;
    queue->connected = true;
}

void remote_queue_detach(struct remote_queue *queue)
{
    remote_link_close(&queue->link);
    queue->connected = queue->shutting_down = false;
    queue->bytes_in_flight = 0;
    for (size_t i = 0; i < SLOTS; i++)
        queue->slots[i].busy = false;
}

static bool job_is_done(const struct job *job)
{
    return job->sent_requests == job->count && job->in_flight == 0;
}

/* Tells the slot's caller, if it is still waiting, how this piece has ended. */
static void answer(struct slot *slot, int result)
{
    struct job *job = slot->job;
    if (!job)
        return;
    if (!result)
        remote_command_deliver(&slot->command);
    else if (!slot->request->result || result == -ENOTCONN)
        slot->request->result = result;
    slot->job = NULL;
    job->in_flight--;
    if (job_is_done(job))
        pthread_cond_broadcast(&slot->queue->changed);
}

static uint64_t weight_bytes(const struct remote_command *command)
{
    return command->task == REMOTE_TRANSFER ? command->bytes : 0;
}

static void retire(struct slot *slot, int result)
{
    slot->busy = false;
    slot->queue->bytes_in_flight -= weight_bytes(&slot->command);
    if (result == -ESHUTDOWN) {
        slot->queue->shutting_down = true;
        result = -ENOTCONN;
    }
    answer(slot, result);
}

static int command_ended(void *slot, int *error)
{
    retire(slot, -*error);
    return 1;
}

static void fail_unsent(struct job *job)
{
    while (job->sent_requests < job->count)
        job->requests[job->sent_requests++].result = -ENOTCONN;
}

static void give_up(struct remote_queue *queue, const char *cause)
{
    env_log(queue->env, DCD_LOG_WARNING, "lost the connection to %s: %s", queue->name, cause);
    queue->connected = false;
    for (size_t i = 0; i < SLOTS; i++)
        answer(&queue->slots[i], -ENOTCONN);
    for (struct job *job = TAILQ_FIRST(&queue->unsent); job; job = TAILQ_NEXT(job, turn))
        fail_unsent(job);
    TAILQ_INIT(&queue->unsent);
    if (!writes_are_unanswered(queue))
        remote_queue_detach(queue);
}

/* What is still to be sent of the job's next request, cut off at the region's end. */
static struct io_request rest_of_request(const struct remote_queue *queue, const struct job *job)
{
    struct io_request rest = job->requests[job->sent_requests];

    rest.bytes = min_u64(rest.bytes, queue->size - rest.offset) - job->sent_bytes;
    rest.offset += queue->offset + job->sent_bytes;
    if (rest.buffer)
        rest.buffer = (uint8_t *)rest.buffer + job->sent_bytes;
    return rest;
}

static void send_piece(struct remote_queue *queue, struct job *job, struct slot *slot)
{
    struct io_request rest = rest_of_request(queue, job);

    remote_command_prepare(&slot->command, &queue->link, job->task, &rest);
    slot->busy = true;
    slot->job = job;
    slot->request = &job->requests[job->sent_requests];
    slot->due = queue->waited + queue->timeout;
    queue->bytes_in_flight += weight_bytes(&slot->command);

    job->in_flight++;
    job->sent_bytes += slot->command.useful_bytes;
    if (job->task != REMOTE_TRANSFER || slot->command.useful_bytes == rest.bytes) {
        job->sent_requests++;
        job->sent_bytes = 0;
    }

    nbd_completion_callback done = {.callback = command_ended, .user_data = slot};
    int result = remote_command_send(&slot->command, &queue->link, done);
    if (result && slot->busy)
        retire(slot, result);
}

/* A free slot whose buffer holds the job's next piece, or NULL. */
static struct slot *slot_for(struct remote_queue *queue, const struct job *job)
{
    struct io_request rest = rest_of_request(queue, job);
    struct remote_command piece = {0};

    remote_command_prepare(&piece, &queue->link, job->task, &rest);
    bool is_small = remote_command_buffer_bytes(&piece, &queue->link) <= SMALL_BUFFER_BYTES;
    for (size_t i = is_small ? 0 : SMALL_SLOTS; i < SLOTS; i++)
        if (!queue->slots[i].busy)
            return &queue->slots[i];
    return NULL;
}

/* Jobs take turns, a piece each, so that a read does not wait for the whole of a large batch. */
static void fill_slots(struct remote_queue *queue)
{
    for (size_t sent = 0; sent < SLOTS; sent++) {
        struct job *job = TAILQ_FIRST(&queue->unsent);
        if (!job || queue->bytes_in_flight >= MOST_BYTES_IN_FLIGHT)
            return;
        struct slot *slot = slot_for(queue, job);
        if (!slot)
            return;
        TAILQ_REMOVE(&queue->unsent, job, turn);
        send_piece(queue, job, slot);
        if (job->sent_requests < job->count)
            TAILQ_INSERT_TAIL(&queue->unsent, job, turn);
    }
}

static int check_health(const struct remote_queue *queue, struct dcd_error *cause)
{
    if (!remote_link_is_alive(&queue->link))
        return FAIL(cause, -ENOTCONN, "the server closed the connection");
    if (queue->shutting_down)
        return FAIL(cause, -ENOTCONN, "the server is shutting down");
    for (size_t i = 0; i < SLOTS; i++)
        if (queue->slots[i].busy && queue->waited >= queue->slots[i].due)
            return FAIL(cause, -ETIMEDOUT, "no answer within %s", human_time(queue->timeout).text);
    return 0;
}

/* Called with the mutex held, which it lets go of while it waits. */
static int take_turn(struct remote_queue *queue, struct dcd_error *cause)
{
    struct pollfd waits[] = {remote_link_interest(&queue->link),
                             {.fd = queue->doorbell, .events = POLLIN}};

    pthread_mutex_unlock(&queue->mutex);
    uint64_t waited = remote_link_wait(waits, COUNT_OF(waits));
    eventfd_t rings;
    if (waits[1].revents)
        (void)eventfd_read(queue->doorbell, &rings);
    pthread_mutex_lock(&queue->mutex);

    queue->waited += waited;
    return remote_link_advance(&queue->link, &waits[0], cause);
}

static void drive(struct remote_queue *queue, const struct job *own)
{
    queue->driven = true;
    while (!job_is_done(own)) {
        struct dcd_error cause;
        int result = 0;
        fill_slots(queue);
        if (!job_is_done(own) && remote_link_is_alive(&queue->link))
            result = take_turn(queue, &cause);
        if (result || check_health(queue, &cause))
            give_up(queue, cause.message);
    }
    queue->driven = false;
    pthread_cond_broadcast(&queue->changed);
}

void remote_queue_run(struct remote_queue *queue, enum remote_task task,
                      struct io_request *requests, size_t count)
{
    struct job job = {.task = task, .requests = requests, .count = count};

    for (size_t i = 0; i < count; i++)
        requests[i].result = 0;

    pthread_mutex_lock(&queue->mutex);
    if (!queue->connected)
        fail_unsent(&job);
    if (!job_is_done(&job)) {
        TAILQ_INSERT_TAIL(&queue->unsent, &job, turn);
        if (queue->driven)
            (void)eventfd_write(queue->doorbell, 1);
    }
    while (!job_is_done(&job)) {
        if (queue->driven)
            pthread_cond_wait(&queue->changed, &queue->mutex);
        else
            drive(queue, &job);
    }
    pthread_mutex_unlock(&queue->mutex);
}

int remote_queue_settle(struct remote_queue *queue)
{
    pthread_mutex_lock(&queue->mutex);
    uint64_t due = queue->waited + queue->timeout;
    while (writes_are_unanswered(queue) && queue->waited < due)
        if (take_turn(queue, NULL))
            remote_queue_detach(queue);
    int result = writes_are_unanswered(queue) ? -ETIMEDOUT : 0;
    pthread_mutex_unlock(&queue->mutex);
    return result;
}
