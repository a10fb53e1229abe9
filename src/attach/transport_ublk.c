/*
 * The transport over ublk. The supervisor makes and removes the device, and readies it for each new
 * server, which takes its queue.
 */
#include <errno.h>
#include <glob.h>
#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

#include "attach/block_device.h"
#include "attach/driver.h"
#include "attach/ublk_control.h"
#include "attach/ublk_talk.h"
#include "base/clock.h"
#include "base/error.h"
#include "os/kernel_file.h"
#include "os/state_folder.h"
#include "succession/succession.h"

#define MARK_FILE "ublk.mark"
#define QUEUE_NODES "/sys/class/ublk-char/ublkc"
#define LARGEST_ZEROING (2 * GIB)
#define NOTICE_TIMER "1000"
#define LOOK_MICROSECONDS 1000
#define LONGEST_LOOK_MICROSECONDS 100000
#define SERVER_PATIENCE (2 * SECOND)
#define KERNEL_PATIENCE (45 * SECOND)
#define LINE_BYTES 64

/* A new server on its way to the device. */
struct meeting {
    struct transport *transport;
    int fd;
    uint64_t deadline;
    struct greeting greeting;
    struct ublk_control control;
    struct ublksrv_ctrl_dev_info info;
};

/* Errands, which leave with an errno as their status. */

static _Noreturn void start_device(const void *argument)
{
    const struct meeting *meeting = argument;
    const struct process *server = meeting->transport->server;
    struct ublk_control control;
    int result = ublk_control_open(&control, NULL);
    /* Linux 6.12 does not check that the server is still there. */
    if (!result && process_has_ended(server))
        result = -ECHILD;
    if (!result)
        result = ublk_start(&control, meeting->info.dev_id, server->pid);
    _exit(-result);
}

/* By its mark, so that one is found too which was never started, or never recorded. */
static _Noreturn void remove_marked_device(const void *argument)
{
    const struct transport *transport = argument;
    struct ublk_control control;
    glob_t nodes;
    if (glob(QUEUE_NODES "*", GLOB_NOSORT, NULL, &nodes) == GLOB_NOMATCH)
        _exit(0);
    int result = nodes.gl_pathc ? ublk_control_open(&control, NULL) : -ENOMEM;
    int doubt = 0; /* one that could not be asked may be ours */
    for (size_t i = 0; !result && i < nodes.gl_pathc; i++) {
        struct ublksrv_ctrl_dev_info info = {0};
        uint32_t number = (uint32_t)strtoul(nodes.gl_pathv[i] + strlen(QUEUE_NODES), NULL, 10);
        int asked = ublk_get_info(&control, number, &info);
        if (asked == 0 && info.ublksrv_flags == transport->mark) {
            result = ublk_remove(&control, number);
            _exit(result == -ENODEV ? 0 : -result);
        }
        doubt = asked == -ENOMEM ? asked : doubt;
    }
    _exit(-(result ? result : doubt));
}

/* Gives false if `deadline` comes first, or `connection`, which may be -1, hangs up. */
static bool await_errand(const struct process *errand, int connection, uint64_t deadline)
{
    struct pollfd waits[] = {{.fd = errand->fd, .events = POLLIN}, {.fd = connection}};
    while (poll(waits, COUNT_OF(waits), clock_milliseconds_until(deadline)) < 0)
        continue;
    return waits[0].revents;
}

/* The kernel waits until the server has answered what it holds, or has let go of the queue. */
static void await_removal(const struct transport *transport, const struct process *errand)
{
    static const struct {
        uint64_t patience;
        int signal;
    } steps[] = {{SERVER_PATIENCE, SIGNAL_HAND_OVER}, {SIGNAL_PATIENCE, SIGKILL}};
    for (size_t i = 0; i < COUNT_OF(steps); i++)
        if (!await_errand(errand, -1, clock_now() + steps[i].patience) &&
            transport_is_still_ours(transport) && block_has_requests(transport->device))
            process_signal(transport->server, steps[i].signal);
    (void)await_errand(errand, -1, clock_now() + KERNEL_PATIENCE);
}

static int remove_device(struct transport *transport, struct dcd_error *error)
{
    struct process errand;
    if (!transport->mark)
        return 0;
    int result = process_errand(&errand, -1, remove_marked_device, transport);
    if (!result) {
        await_removal(transport, &errand);
        result = process_errand_result(&errand);
    }
    if (result)
        return FAIL(error, result,
                    "the kernel did not remove the ublk device of %s: %s; see `dmesg`",
                    transport->record->name, strerror(-result));
    transport->mark = 0;
    (void)state_folder_remove(transport->record->folder, MARK_FILE);
    return 0;
}

static bool describe(const struct transport *transport, struct ublksrv_ctrl_dev_info *info)
{
    struct ublk_control control;
    if (ublk_control_open(&control, NULL))
        return false;
    int result = ublk_get_info(&control, transport_number(transport), info);
    ublk_control_close(&control);
    return result == 0 && transport_is_still_ours(transport);
}

/* The last supervisor may have died while it made or removed the device, or the mark be lost. */
static void take_up(struct transport *transport)
{
    struct ublksrv_ctrl_dev_info info = {0};
    /* The server checks each request against the size that its disk has then. */
    transport->reach = UINT64_MAX;
    (void)kernel_number(transport->record->folder, MARK_FILE, &transport->mark);
    /* A device that is on record may be mounted, even if the record could not be read just now. */
    if (!transport->device[0] && !record_has(transport->record, RECORD_DEVICE))
        (void)remove_device(transport, NULL);
    else if (transport->device[0] && !transport->mark && describe(transport, &info))
        transport->mark = info.ublksrv_flags;
}

static uint8_t shift_of(uint64_t bytes)
{
    return (uint8_t)__builtin_ctzll(bytes);
}

/* The sectors are those that NBD would give, so that a disk can go from one to the other. */
static struct ublk_params params_of(const struct greeting *greeting)
{
    uint64_t sector = greeting->bytes % greeting->sector_bytes
                          ? SECTOR_BYTES
                          : max_u64(greeting->sector_bytes, SECTOR_BYTES);
    uint8_t shift = shift_of(sector);
    uint32_t zeroing = LARGEST_ZEROING / SECTOR_BYTES;
    return (struct ublk_params){
        .types = UBLK_PARAM_TYPE_BASIC | (greeting->is_read_only ? 0 : UBLK_PARAM_TYPE_DISCARD),
        .basic = {.attrs =
                      (greeting->is_read_only ? UBLK_ATTR_READ_ONLY : 0U) |
                      (greeting->needs_flushes ? UBLK_ATTR_VOLATILE_CACHE | UBLK_ATTR_FUA : 0U),
                  .logical_bs_shift = shift,
                  .physical_bs_shift = shift,
                  .io_min_shift = shift,
                  .io_opt_shift = shift,
                  .max_sectors = (uint32_t)(greeting->request_bytes / SECTOR_BYTES),
                  .dev_sectors = greeting->bytes / SECTOR_BYTES},
        .discard = {.discard_granularity = (uint32_t)sector,
                    .max_discard_sectors = zeroing,
                    .max_write_zeroes_sectors = zeroing,
                    .max_discard_segments = 1}};
}

static int make_mark(struct transport *transport, struct dcd_error *error)
{
    char text[LINE_BYTES];
    uint64_t mark = 0;
    int result = getrandom(&mark, sizeof mark, GRND_INSECURE) == sizeof mark ? 0 : -EIO;
    mark |= 1;
    (void)snprintf(text, sizeof text, "%" PRIu64 "\n", mark);
    if (!result)
        result = state_folder_set(transport->record->folder, MARK_FILE, text);
    if (result)
        return FAIL(error, result, "cannot write " MARK_FILE " in %s: %s; make room there",
                    transport->record->folder, strerror(-result));
    transport->mark = mark;
    return 0;
}

static int make_queue(struct meeting *meeting, struct dcd_error *error)
{
    struct ublk_params params = params_of(&meeting->greeting);
    meeting->info = (struct ublksrv_ctrl_dev_info){.nr_hw_queues = 1,
                                                   .queue_depth = (uint16_t)meeting->greeting.depth,
                                                   .max_io_buf_bytes =
                                                       (uint32_t)meeting->greeting.request_bytes,
                                                   .flags = UBLK_RECOVERY | UBLK_RESIZING,
                                                   .ublksrv_flags = meeting->transport->mark};
    int result = ublk_add(&meeting->control, &meeting->info);
    if (result == -EPERM)
        return FAIL(error, result,
                    "the kernel makes block devices only for CAP_SYS_ADMIN; run as root, outside "
                    "any container");
    if (!result && (meeting->info.flags & UBLK_RECOVERY) != UBLK_RECOVERY)
        result = -ENOTSUP;
    if (!result)
        result = ublk_set_params(&meeting->control, meeting->info.dev_id, &params);
    if (result)
        return FAIL(error, result,
                    "the kernel gave no ublk device: %s; `dmesg` may say why. Try transport=nbd",
                    strerror(-result));
    return 0;
}

/* The kernel reads the partition table meanwhile. */
static int start(const struct meeting *meeting, struct dcd_error *error)
{
    struct process errand;
    int result = process_errand(&errand, meeting->transport->server->fd, start_device, meeting);
    if (!result && !await_errand(&errand, meeting->fd, meeting->deadline))
        (void)await_errand(&errand, -1, clock_now() + SERVER_PATIENCE);
    if (!result)
        result = process_errand_result(&errand);
    if (result)
        return FAIL(error, result,
                    "the kernel did not start the ublk device: %s; see `dmesg` and the disk's log",
                    strerror(-result));
    return 0;
}

static int make_device(struct meeting *meeting, struct dcd_error *error)
{
    struct transport *transport = meeting->transport;
    int result = remove_device(transport, error);
    if (!result)
        result = make_mark(transport, error);
    if (result)
        return result;
    result = make_queue(meeting, error);
    if (!result)
        result = ublk_offer_queue(meeting->fd, meeting->deadline, &meeting->info, true, error);
    if (!result)
        result = start(meeting, error);
    if (!result)
        result = transport_keep(transport, meeting->fd, error);
    if (!result)
        result = transport_record(transport, "ublkb", meeting->info.dev_id, error);
    if (result)
        (void)remove_device(transport, NULL);
    return result;
}

/* Gives -EBUSY until the kernel has let go of the last server, which it does in the background. */
static int try_recovery(struct meeting *meeting)
{
    uint32_t number = transport_number(meeting->transport);
    int result = ublk_get_info(&meeting->control, number, &meeting->info);
    if (result)
        return result;
    if (meeting->info.ublksrv_flags != meeting->transport->mark ||
        meeting->info.state == UBLK_S_DEV_DEAD)
        return -ENODEV;
    if (meeting->info.state != UBLK_S_DEV_QUIESCED)
        return -EBUSY;
    result = ublk_begin_recovery(&meeting->control, number);
    /* It was begun already, for a server that died before it took the queue. */
    return result == -EINVAL ? 0 : result;
}

static int begin_recovery(struct meeting *meeting)
{
    uint64_t deadline = min_u64(meeting->deadline, clock_now() + KERNEL_PATIENCE);
    useconds_t pause = LOOK_MICROSECONDS;
    int result;
    while ((result = try_recovery(meeting)) == -EBUSY && clock_now() < deadline) {
        usleep(pause);
        pause += pause < LONGEST_LOOK_MICROSECONDS ? pause / 8 : 0;
    }
    return result;
}

/* The connection is kept last. Until then, a supervisor that follows would start afresh. */
static int recover_device(struct meeting *meeting, struct dcd_error *error)
{
    struct transport *transport = meeting->transport;
    const struct greeting *greeting = &meeting->greeting;
    int result = begin_recovery(meeting);
    if (result == -ENODEV) {
        (void)remove_device(transport, NULL);
        transport_disown(transport);
        return 0;
    }
    if (result)
        return FAIL(error, result, "the kernel did not let go of the last server: %s; see `dmesg`",
                    strerror(-result));
    if (meeting->info.queue_depth > greeting->depth ||
        meeting->info.max_io_buf_bytes > greeting->request_bytes)
        return FAIL(error, -EXDEV,
                    "this release's server is too small for /dev/%s; detach the disk and attach it "
                    "again",
                    transport->device);
    result = transport_admit(transport, greeting->bytes, greeting->is_read_only,
                             greeting->needs_flushes, error);
    if (!result)
        result = ublk_offer_queue(meeting->fd, meeting->deadline, &meeting->info, false, error);
    return result ? result : transport_keep(transport, meeting->fd, error);
}

/* Hears the server out, and then does `step`, which may be NULL. */
static int meet(struct transport *transport, int fd, uint64_t timeout,
                int (*step)(struct meeting *, struct dcd_error *), struct dcd_error *error)
{
    struct meeting meeting = {.transport = transport, .fd = fd, .deadline = clock_now() + timeout};
    int result = ublk_control_open(&meeting.control, error);
    if (!result) {
        result = ublk_hear_greeting(fd, meeting.deadline, &meeting.greeting, error);
        if (!result && step)
            result = step(&meeting, error);
        ublk_control_close(&meeting.control);
    }
    close(fd);
    return result;
}

static int add(struct transport *transport, int fd, uint64_t timeout, struct dcd_error *error)
{
    return meet(transport, fd, timeout, make_device, error);
}

static int join(struct transport *transport, int fd, uint64_t timeout, struct dcd_error *error)
{
    return meet(transport, fd, timeout, transport->device[0] ? recover_device : NULL, error);
}

/* Earlier kernels set the size only as they start a device, and refuse new parameters after. */
static int check_resize(const struct transport *transport, struct dcd_error *error)
{
    struct ublk_control control;
    uint64_t features = 0;
    int result = ublk_control_open(&control, error);
    if (result)
        return result;
    result = ublk_get_features(&control, &features);
    ublk_control_close(&control);
    if (result)
        return FAIL(error, result, "the ublk driver did not list its features: %s; try again",
                    strerror(-result));
    if (!(features & UBLK_RESIZING))
        return FAIL(error, -ENOTSUP,
                    "only Linux 6.16 and later can resize a ublk device, so /dev/%s goes on at its "
                    "old size. To get the new one, unmount it, detach it and attach it again. With "
                    "transport=nbd it can grow while mounted",
                    transport->device);
    return 0;
}

/* Some kernels crash if the device has been stopped, which only its supervisor does. */
static int resize(const struct transport *transport, uint64_t bytes)
{
    struct ublk_control control;
    int result = ublk_control_open(&control, NULL);
    if (result)
        return result;
    result = ublk_resize(&control, transport_number(transport), bytes / SECTOR_BYTES);
    ublk_control_close(&control);
    return result;
}

/*
 * Linux 6.12 notices a server's death at once only if a tag is idle, so the last is kept so. Should
 * somebody undo that, it notices when a request's timer fires.
 */
static void tune(const struct transport *transport)
{
    struct ublksrv_ctrl_dev_info info = {0};
    (void)block_set(transport->device, "queue/io_timeout", NOTICE_TIMER);
    (void)block_set(transport->device, "queue/scheduler", "none");
    if (describe(transport, &info))
        block_set_number(transport->device, "queue/nr_requests", info.queue_depth - 1U);
}

const struct driver ublk_driver = {
    .kind = TRANSPORT_UBLK,
    .check = ublk_check,
    .open = take_up,
    .add = add,
    .join = join,
    .remove = remove_device,
    .check_resize = check_resize,
    .resize = resize,
    .tune = tune,
};
