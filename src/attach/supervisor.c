/* Keeps a server running for a disk, and the kernel's device joined to it. */
#include "attach/attach.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "attach/growth.h"
#include "attach/life.h"
#include "base/clock.h"
#include "base/error.h"
#include "os/kernel_file.h"
#include "os/service.h"
#include "os/socket.h"
#include "os/state_folder.h"

#define ORDER_MILLISECONDS 5000
#define STANDBY_INTERVAL SECOND
#define IN_USE_MICROSECONDS 500000

struct supervisor {
    struct commission commission;
    const struct record *record;
    struct relay relay;
    struct transport transport;
    struct life life;
    struct listener orders;
    int signals;
    struct process standby;
    uint64_t standby_at; /* the earliest for another */
    bool has_failed;
    struct process lookout; /* after a signal to stop: it ends when the device is no longer used */
};

/* Freeing memory can mean writing to this disk. Servers inherit all but the locked memory. */
static void protect_from_memory_shortage(void)
{
    (void)dcd_mark_io_flusher(NULL);
    (void)kernel_put("/proc/self", "oom_score_adj", "-1000");
    (void)dcd_lock_memory(NULL);
}

static int catch_signals(void)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGTERM);
    sigaddset(&set, SIGINT);
    sigprocmask(SIG_BLOCK, &set, NULL);
    (void)signal(SIGCHLD, SIG_DFL);
    (void)signal(SIGHUP, SIG_IGN);
    (void)signal(SIGPIPE, SIG_IGN);
    return signalfd(-1, &set, SFD_CLOEXEC | SFD_NONBLOCK);
}

static int set_up(struct supervisor *self, struct dcd_error *error)
{
    self->signals = catch_signals();
    int result = relay_open(&self->relay, self->record, self->commission.client, error);
    if (!result)
        result = listener_open(&self->orders, record_path(self->record, RECORD_ORDERS).text, error);
    if (result)
        return result;
    self->life = (struct life){.record = self->record,
                               .program = self->commission.program.text,
                               .relay = &self->relay,
                               .transport = &self->transport};
    life_adopt(&self->life);
    return 0;
}

static void keep_standby(struct supervisor *self)
{
    if (!process_has_ended(&self->standby))
        return;
    (void)process_forget(&self->standby);
    if (clock_now() < self->standby_at)
        return;
    self->standby_at = clock_now() + STANDBY_INTERVAL;
    if (process_fork(&self->standby) == 0) {
        struct commission waiting = {self->commission.record, self->commission.program, -1, -1,
                                     false};
        /* The program's own file may have been replaced. */
        commission_exec(&waiting, "/proc/self/exe");
        _exit(EXIT_FAILURE);
    }
}

/* udev hides the data disk of a disk that is attached, and shows it again afterwards. */
static void announce_data_disk(const struct supervisor *self, void (*before)(const struct record *))
{
    struct dcd_options options;
    int result = record_options(self->record, &options, NULL);
    if (before)
        before(self->record);
    if (!result)
        block_announce(options.data.path);
}

static int connect_device(struct supervisor *self, struct dcd_error *error)
{
    if (self->transport.device[0])
        return FAIL(error, -EEXIST, "%s is already attached, as /dev/%s; use that, or detach it",
                    self->record->name, self->transport.device);
    announce_data_disk(self, NULL);
    int result = life_add_device(&self->life, error);
    if (!result)
        block_announce(block_node(self->transport.device).text);
    return result;
}

static int disconnect_device(struct supervisor *self, bool keeps_server, struct dcd_error *error)
{
    int result = record_set_serving(self->record, keeps_server, error);
    if (!result)
        result = transport_remove(&self->transport, error);
    if (result)
        return result;
    (void)unlink(record_path(self->record, RECORD_DEVICE).text);
    process_end(&self->lookout);
    return 0;
}

/*
 * The lack of processes or memory that has failed the disk may prevent this too. It must be
 * outlasted, since the requests of a ublk device would otherwise wait for ever.
 */
static int remove_failed_device(struct supervisor *self)
{
    struct dcd_error error;
    int result;
    while ((result = transport_remove(&self->transport, &error)) == -EAGAIN || result == -ENOMEM ||
           result == -ENFILE)
        sleep(1);
    if (result)
        relay_note(&self->relay, DCD_LOG_ERROR, "%s", error.message);
    return result;
}

/* The record of a disk that fails stays, to say what happened, until the disk is detached. */
static void restore_or_fail(struct supervisor *self)
{
    struct dcd_error cause;
    struct dcd_error error;
    if (life_restore(&self->life, &cause) == 0)
        return;
    self->has_failed = true;
    (void)state_folder_set(self->record->folder, RECORD_FAILED, cause.message);
    process_signal(&self->life.server, SIGKILL);
    (void)remove_failed_device(self);
    error_describe(&error, "the disk has failed: %s", cause.message);
    relay_note(&self->relay, DCD_LOG_ERROR, "%s", error.message);
    relay_verdict(&self->relay, -EIO, &error);
}

/* The supervisor is upgraded too. Its pid, its lock, its shelves and its children stay. */
static void become(struct supervisor *self, const char *program)
{
    struct commission *next = &self->commission;
    (void)snprintf(next->program.text, sizeof next->program.text, "%s", program);
    next->client = self->relay.client;
    next->is_new = false;
    process_end(&self->lookout);
    process_end(&self->standby);
    relay_close(&self->relay);
    commission_exec(next, program);
    /* That program has gone again, so this one stays in charge. */
    if (relay_open(&self->relay, self->record, self->relay.client, NULL))
        _exit(EXIT_FAILURE);
}

static void restart(struct supervisor *self, const char *program)
{
    struct dcd_error cause;
    struct dcd_error error;
    /* Of two commands at once, the first may have used the options of the second. */
    bool has_next = record_has(self->record, RECORD_NEXT_OPTIONS);
    struct recipe recipe = {program, has_next ? RECORD_NEXT_OPTIONS : RECORD_OPTIONS};
    int result = life_hand_over(&self->life, recipe, &cause);
    if (result) {
        (void)unlink(record_path(self->record, RECORD_NEXT_OPTIONS).text);
        restore_or_fail(self);
        error_describe(&error, "the new server did not start, so the earlier options stay: %s",
                       cause.message);
    }
    relay_verdict(&self->relay, result, &error);
    if (result)
        return;
    relay_note(&self->relay, DCD_LOG_INFO, "a new server has taken over, as asked");
    become(self, program);
}

static void obey(struct supervisor *self)
{
    struct order order;
    struct dcd_error error;
    int result = 0;
    if (order_receive(self->relay.client, &order, ORDER_MILLISECONDS))
        return;
    if (strcmp(order.word, ORDER_RESTART) == 0) {
        restart(self, order.rest);
        return;
    }
    bool stops = strcmp(order.word, ORDER_STOP) == 0;
    if (strcmp(order.word, ORDER_CONNECT) == 0)
        result = connect_device(self, &error);
    else if (stops || strcmp(order.word, ORDER_DISCONNECT) == 0)
        result = disconnect_device(self, !stops, &error);
    else if (strcmp(order.word, ORDER_GROW) == 0)
        result = growth_follow(&self->life, strtoull(order.rest, NULL, 10), &error);
    else if (strcmp(order.word, ORDER_PING) != 0)
        result = FAIL(&error, -ENOTSUP, "this supervisor is too old for that; run dcdctl restart");
    if (result || !stops)
        relay_verdict(&self->relay, result, &error);
}

static void await_disuse(const void *device)
{
    int fd;
    while ((fd = block_claim(device, NULL)) < 0)
        usleep(IN_USE_MICROSECONDS);
    (void)fsync(fd);
}

static void keep_lookout(struct supervisor *self)
{
    if (self->lookout.fd < 0 && self->transport.device[0] &&
        record_has(self->record, RECORD_LEAVING))
        (void)process_errand(&self->lookout, -1, await_disuse, self->transport.device);
}

/* At a shutdown the signal may come before the file system is unmounted. */
static void on_signal(struct supervisor *self)
{
    struct signalfd_siginfo signal;
    if (read(self->signals, &signal, sizeof signal) != sizeof signal)
        return;
    (void)state_folder_set(self->record->folder, RECORD_LEAVING, "");
    (void)record_set_serving(self->record, false, NULL);
    if (self->transport.device[0])
        relay_note(&self->relay, DCD_LOG_INFO, "stopping as soon as /dev/%s is not in use",
                   self->transport.device);
}

static void on_disuse(struct supervisor *self)
{
    struct path node = block_node(self->transport.device);
    if (process_forget(&self->lookout) == 0 && disconnect_device(self, false, NULL) == 0)
        block_announce(node.text);
}

static void wait_for_event(struct supervisor *self)
{
    struct pollfd waits[] = {
        {.fd = self->signals, .events = POLLIN},
        {.fd = self->orders.fd, .events = POLLIN},
        {.fd = self->relay.reader, .events = POLLIN},
        {.fd = self->life.server.fd, .events = POLLIN},
        {.fd = self->standby.fd, .events = POLLIN},
        {.fd = self->lookout.fd, .events = POLLIN},
        {.fd = self->transport.connection},
    };
    uint64_t standby_at = self->standby.fd < 0 ? self->standby_at : NEVER;
    (void)poll(waits, COUNT_OF(waits),
               clock_milliseconds_until(min_u64(standby_at, self->transport.tend_at)));

    relay_pump(&self->relay);
    if (clock_now() >= self->transport.tend_at)
        transport_tend(&self->transport);
    if (waits[0].revents)
        on_signal(self);
    if (self->lookout.fd >= 0 && process_has_ended(&self->lookout))
        on_disuse(self);
    if (waits[1].revents && life_is_well(&self->life)) {
        self->relay.client = accept4(self->orders.fd, NULL, NULL, SOCK_CLOEXEC);
        self->relay.last_error.message[0] = '\0';
        if (self->relay.client >= 0)
            obey(self);
    }
}

static int finish(struct supervisor *self, int result, const struct dcd_error *error)
{
    process_end(&self->standby);
    announce_data_disk(self, record_remove);
    relay_verdict(&self->relay, result, error);
    return result;
}

static bool is_wanted(const struct supervisor *self)
{
    bool is_serving =
        record_has(self->record, RECORD_SERVING) && !record_has(self->record, RECORD_LEAVING);
    return !self->has_failed && (self->transport.device[0] || is_serving);
}

static int run(struct supervisor *self)
{
    struct dcd_error error;
    keep_standby(self);
    if (record_has_failed(self->record, NULL))
        return remove_failed_device(self) ? -EIO : -ECANCELED;
    if (self->commission.is_new) {
        struct recipe first = {self->commission.program.text, RECORD_NEXT_OPTIONS};
        int result = life_begin(&self->life, first, &error);
        if (result)
            return finish(self, result, &error);
        (void)unlink(record_path(self->record, RECORD_NEXT_OPTIONS).text);
        if (self->relay.client >= 0)
            obey(self);
    }

    while (is_wanted(self)) {
        keep_standby(self);
        if (life_is_well(&self->life)) {
            relay_hang_up(&self->relay);
            keep_lookout(self);
            wait_for_event(self);
        } else {
            restore_or_fail(self);
        }
    }
    if (self->has_failed)
        return -EIO;
    int result = life_end(&self->life, &error);
    if (result)
        relay_note(&self->relay, DCD_LOG_ERROR, "the disk did not stop cleanly");
    return finish(self, result, &error);
}

int supervise(const struct commission *commission)
{
    struct supervisor self = {
        .commission = *commission, .standby = NO_PROCESS, .lookout = NO_PROCESS};
    struct dcd_error error;
    self.record = &self.commission.record;
    (void)prctl(PR_SET_NAME, "dcdctl");
    (void)!chdir("/");
    server_narrow_path();
    protect_from_memory_shortage();
    if (commission->lock < 0) {
        self.commission.lock = supervisor_lock(self.record, true);
        if (self.commission.lock < 0)
            return 0;
        service_taken_over();
    }

    int result = set_up(&self, &error);
    if (!result)
        result = run(&self);
    else if (commission->is_new)
        (void)finish(&self, result, &error);
    process_end(&self.lookout);
    process_end(&self.standby);
    relay_close(&self.relay);
    return result;
}
