#include "attach/life.h"

#include <errno.h>
#include <poll.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "attach/attach.h"
#include "attach/block_device.h"
#include "base/clock.h"
#include "base/error.h"
#include "host/nbd/nbd.h"
#include "os/shelf.h"
#include "os/socket.h"
#include "succession/succession.h"

/* docs/staying-up.md states these three. */
#define GOOD_LIFE (10 * SECOND)
#define LONGEST_TROUBLE (60 * SECOND)
#define LONGEST_OUTAGE (600 * SECOND)

#define ERRAND_PATIENCE (5 * SECOND)
#define LOOK_INTERVAL (4 * MILLISECOND)
#define LONGEST_PAUSE (2 * SECOND)
#define STOP_ATTEMPTS 3

/* Passes messages on until `fd`, which may be -1, is readable. Gives false at the deadline. */
static bool await(const struct life *life, int fd, uint64_t deadline)
{
    for (;;) {
        struct pollfd waits[] = {{.fd = fd, .events = POLLIN},
                                 {.fd = life->relay->reader, .events = POLLIN}};
        int ready = poll(waits, COUNT_OF(waits), clock_milliseconds_until(deadline));
        relay_pump(life->relay);
        if (ready > 0 && waits[0].revents)
            return true;
        if (clock_now() >= deadline)
            return false;
    }
}

static bool await_end(const struct life *life, const struct process *process, uint64_t deadline)
{
    return process->fd < 0 || await(life, process->fd, deadline);
}

/* With no device, nothing waits that a failure could set free. */
static void begin_outage(struct life *life)
{
    if (life->deadline == NEVER && life->transport->device[0])
        life->deadline = clock_now() + LONGEST_OUTAGE;
}

static uint64_t requests_ended(const struct life *life)
{
    return life->transport->device[0] ? block_requests_ended(life->transport->device) : 0;
}

static void run_errand(const struct life *life, void (*run)(const void *))
{
    struct process errand;
    if (!life->transport->device[0] ||
        process_errand(&errand, life->transport->connection, run, life->transport))
        return;
    (void)await_end(life, &errand, clock_now() + ERRAND_PATIENCE);
    (void)process_forget(&errand);
}

static void note_beginning(struct life *life)
{
    life->began_at = clock_now();
    life->requests_before = requests_ended(life);
}

void life_adopt(struct life *life)
{
    (void)server_find(life->record, &life->server);
    /* Without it, a remote disk fails at its server's death and not before. */
    (void)shelf_provide(life->record->folder, REMOTE_SHELF, life->server.fd);
    transport_open(life->transport, life->record, &life->server);
    life->troubled_since = life->deadline = NEVER;
    note_beginning(life);
    /* The last supervisor may have died before it came to that. */
    if (life_is_well(life))
        run_errand(life, transport_tune);
}

bool life_is_well(const struct life *life)
{
    return !process_has_ended(&life->server) && transport_is_whole(life->transport);
}

/* Invariant 21: no server starts until the last has gone. Gives its status in `*status`. */
static int bury(struct life *life, int *status, struct dcd_error *error)
{
    if (life->server.fd < 0)
        (void)server_find(life->record, &life->server);
    process_signal(&life->server, SIGKILL);
    if (!await_end(life, &life->server, life->deadline))
        return FAIL(error, -ENOTRECOVERABLE,
                    "the server has been stuck in the kernel for 10 minutes. Check the data disk "
                    "and the cache");
    *status = process_forget(&life->server);
    /* Errands that were given up, and children of the program that ran here before. */
    while (waitpid(-1, NULL, WNOHANG) > 0)
        continue;
    return 0;
}

static int explain_death(const struct life *life, int status, struct dcd_error *error)
{
    bool has_exited = status != STATUS_UNKNOWN && WIFEXITED(status);
    if (has_exited && life->relay->last_error.message[0])
        error_describe(error, "%s", life->relay->last_error.message);
    else if (has_exited)
        error_describe(error, "the server exited with status %d", WEXITSTATUS(status));
    else if (status != STATUS_UNKNOWN)
        error_describe(error, "the server died of signal %d (%s)", WTERMSIG(status),
                       strsignal(WTERMSIG(status)));
    else
        error_describe(error, "the server died");
    life->relay->last_error.message[0] = '\0';
    return has_exited && WEXITSTATUS(status) == DCD_EXIT_UNRECOVERABLE ? -ENOTRECOVERABLE : -ECHILD;
}

/* `join` is transport_add or transport_join. The socket appears once the disk is open. */
static int reach_server(struct life *life,
                        int (*join)(struct transport *, int, uint64_t, struct dcd_error *),
                        struct dcd_error *error)
{
    struct path socket = server_socket(life->record, transport_kind(life->transport));
    int fd;
    while ((fd = socket_connect(socket.text)) < 0) {
        if (await_end(life, &life->server, clock_now() + LOOK_INTERVAL))
            return FAIL(error, -ECHILD, "the server died; try again");
        if (clock_now() >= life->deadline)
            return FAIL(error, -ENOTRECOVERABLE,
                        "a new server did not start within 10 minutes. Check the data disk and the "
                        "cache");
    }
    /* nbdkit leaves it to the folder to keep others out. */
    (void)chmod(socket.text, 0600);
    uint64_t left = life->deadline - min_u64(life->deadline, clock_now());
    int result = join(life->transport, fd, min_u64(left, LONGEST_OUTAGE), error);
    relay_pump(life->relay);
    return result;
}

int life_begin(struct life *life, struct recipe recipe, struct dcd_error *error)
{
    int status = STATUS_UNKNOWN;
    life->relay->last_error.message[0] = '\0';
    int result = bury(life, &status, error);
    if (!result)
        result = server_start(life->record, transport_kind(life->transport), recipe,
                              life->relay->writer, &life->server, error);
    if (result)
        return result;
    result = reach_server(life, transport_join, error);
    note_beginning(life);
    if (result == 0)
        life->deadline = NEVER;
    if (result == 0 || result == -ENOTRECOVERABLE)
        return result;

    /* A server that has failed by itself has the better explanation. */
    bool has_ended = await_end(life, &life->server, clock_now() + SECOND);
    int buried = bury(life, &status, error);
    if (buried)
        return buried;
    return has_ended ? explain_death(life, status, error) : result;
}

int life_add_device(struct life *life, struct dcd_error *error)
{
    int result = reach_server(life, transport_add, error);
    if (!result)
        run_errand(life, transport_tune);
    return result;
}

/* Somebody who kills servers is no reason to give up, so long as they get some work done. */
static bool life_was_good(const struct life *life, uint64_t ended_at, int status)
{
    int signal = status != STATUS_UNKNOWN && WIFSIGNALED(status) ? WTERMSIG(status) : 0;
    bool was_killed = status == STATUS_UNKNOWN || signal == SIGKILL || signal == SIGTERM;
    uint64_t length = ended_at - life->began_at;
    return length >= GOOD_LIFE ||
           (was_killed && (length >= SECOND || requests_ended(life) != life->requests_before));
}

static int note_death(struct life *life, struct dcd_error *error)
{
    uint64_t ended_at = clock_now();
    int status = STATUS_UNKNOWN;
    bool had_server = life->server.fd >= 0;
    /* Its requests must not be sent again while it could still carry them out. */
    bool was_alive = !await_end(life, &life->server, ended_at + 10 * LOOK_INTERVAL);
    int result = bury(life, &status, error);
    if (result)
        return result;
    (void)explain_death(life, status, error);
    if (was_alive)
        error_describe(error, "the server has lost its connection to the kernel, or is dying");
    if (had_server)
        relay_note(life->relay, DCD_LOG_WARNING, "%s; starting a new one", error->message);
    if (life->troubled_since == NEVER || life_was_good(life, ended_at, status))
        life->troubled_since = clock_now();
    return 0;
}

int life_restore(struct life *life, struct dcd_error *error)
{
    struct dcd_error cause;
    begin_outage(life);
    int result = note_death(life, &cause);
    while (result != -ENOTRECOVERABLE) {
        uint64_t trouble = clock_now() - life->troubled_since;
        if (trouble >= LONGEST_TROUBLE)
            return FAIL(error, -ENOTRECOVERABLE,
                        "no server has stayed up for a minute. The last: %s", cause.message);
        (void)await(life, -1, clock_now() + min_u64(trouble / 8, LONGEST_PAUSE));
        result = life_begin(life, (struct recipe){life->program, RECORD_OPTIONS}, &cause);
        if (!result)
            return 0;
    }
    return FAIL(error, result, "%s", cause.message);
}

int life_hand_over(struct life *life, struct recipe recipe, struct dcd_error *error)
{
    begin_outage(life);
    run_errand(life, transport_cut_when_quiet);
    /* A server that is slow to leave is killed, which costs only the read cache. */
    process_signal(&life->server, SIGNAL_HAND_OVER);
    (void)await_end(life, &life->server, clock_now() + SIGNAL_PATIENCE);
    life->troubled_since = NEVER;
    int result = life_begin(life, recipe, error);
    if (result)
        return result;
    /* If this fails, the next crash brings the earlier options back. */
    (void)rename(record_path(life->record, recipe.options).text,
                 record_path(life->record, RECORD_OPTIONS).text);
    run_errand(life, transport_tune);
    return 0;
}

/* A drain takes as long as it takes, but a server that does not even begin to stop is stuck. */
static bool stop_server(struct life *life)
{
    const char *folder = life->record->folder;
    life->relay->last_error.message[0] = '\0';
    process_signal(&life->server, SIGNAL_STOP);
    if (!await_end(life, &life->server, clock_now() + SIGNAL_PATIENCE) &&
        succession_last_stop(folder) != LAST_STOP_NONE)
        (void)await_end(life, &life->server, NEVER);
    relay_pump(life->relay);
    enum last_stop stop = succession_last_stop(folder);
    return stop == LAST_STOP_CLEAN || stop == LAST_STOP_FAILED;
}

/* A server that dies as it stops is replaced too, since the buffer goes with the record. */
int life_end(struct life *life, struct dcd_error *error)
{
    const char *folder = life->record->folder;
    for (int attempt = 1; !stop_server(life); attempt++) {
        int result = life_restore(life, error);
        if (!result && attempt == STOP_ATTEMPTS)
            result =
                FAIL(error, -ECHILD,
                     "each server died as it stopped, so the cache may hold dirty data; run "
                     "`dcdctl drain` with the disk's options before you use the data disk alone");
        if (result) {
            process_end(&life->server);
            return result;
        }
    }
    (void)process_forget(&life->server);
    if (succession_last_stop(folder) == LAST_STOP_CLEAN)
        return 0;
    const char *cause = life->relay->last_error.message;
    return FAIL(error, -EIO, "%s", cause[0] ? cause : "the drain failed; see the log");
}
