/* Serves one modelled disk until it is unmounted or told to stop. */
#include "modeldisk.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

#include "base/units.h"

#define REAL_TIME_PRIORITY 50

static const char usage[] =
    "Usage: modeldisk MODEL[:SIZE] FOLDER [NAME=OFFSET:SIZE]...\n"
    "Mounts a modelled disk (hdd, hdd5400 or ssd) on FOLDER. Sizes may end in K, M, G or T.\n"
    "  disk   the whole disk, sparse and in RAM\n"
    "  NAME   a region of it\n"
    "  stats  requests and bytes so far, as JSON\n"
    "  timed  write 0 to have requests answered at once, and 1 to have them timed again\n";

/* Reads a size that is followed by `terminator`, and gives what follows that; or NULL. */
static const char *parse_size(const char *text, char terminator, uint64_t *size)
{
    static const char units[] = "KMGT";
    char *end;

    *size = strtoull(text, &end, 10);
    const char *unit = *end != '\0' ? strchr(units, *end) : NULL;
    unsigned shift = unit != NULL ? 10 * (unsigned)(unit - units + 1) : 0;
    if (end == text || *size > (uint64_t)INT64_MAX >> shift)
        return NULL;
    *size <<= shift;
    end += unit != NULL;
    return *end == terminator ? end + 1 : NULL;
}

static bool parse_model(struct modeldisk *disk, char *text)
{
    const struct model_spec *spec = model_find(strsep(&text, ":"));
    if (spec == NULL)
        return false;
    disk->spec = *spec;
    if (text != NULL && parse_size(text, '\0', &disk->spec.size) == NULL)
        return false;
    disk->regions[disk->region_count++] = (struct region){"disk", 0, disk->spec.size};
    return disk->spec.size > 0;
}

static bool parse_region(struct modeldisk *disk, char *text)
{
    struct region region = {.name = strsep(&text, "=")};
    const char *size = text != NULL ? parse_size(text, ':', &region.offset) : NULL;

    if (size == NULL || parse_size(size, '\0', &region.size) == NULL ||
        region.offset + region.size > disk->spec.size || disk->region_count == MAX_REGIONS)
        return false;
    disk->regions[disk->region_count++] = region;
    return true;
}

static uint64_t clock_now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * SECOND + (uint64_t)time.tv_nsec;
}

/* A real disk does not wait for the processor. */
static void keep_good_time(void)
{
    struct sched_param priority = {.sched_priority = REAL_TIME_PRIORITY};

    if (prctl(PR_SET_TIMERSLACK, MICROSECOND) != 0 ||
        sched_setscheduler(0, SCHED_FIFO, &priority) != 0)
        perror("modeldisk: other work may delay the replies: no real-time priority");
}

/* Gives 1 if a request has come, 0 if not, or -1. */
static int wait_for_request(const struct modeldisk *disk, int channel)
{
    struct pollfd watch = {.fd = channel, .events = POLLIN};
    uint64_t next = model_next_event(disk->model);
    uint64_t delay = min_u64(next - min_u64(next, clock_now()), SECOND);
    struct timespec timeout = {(time_t)(delay / SECOND), (long)(delay % SECOND)};

    int ready = ppoll(&watch, 1, &timeout, NULL);
    return ready < 0 && errno == EINTR ? 0 : ready;
}

static bool serve(struct modeldisk *disk, struct fuse_session *session)
{
    int channel = fuse_session_fd(session);
    struct fuse_buf buffer = {0};
    bool working = fcntl(channel, F_SETFL, O_NONBLOCK) == 0;

    keep_good_time();
    while (working && !fuse_session_exited(session)) {
        int ready = wait_for_request(disk, channel);
        disk->now = clock_now();
        int received = ready > 0 ? fuse_session_receive_buf(session, &buffer) : 0;
        if (received > 0)
            fuse_session_process_buf(session, &buffer);
        disk->now = clock_now();
        modeldisk_answer(disk);
        working = ready >= 0 && (received >= 0 || received == -EAGAIN || received == -EINTR);
    }
    free(buffer.mem);
    return working;
}

static bool mount_and_serve(struct modeldisk *disk, char *program, const char *folder)
{
    struct fuse_args arguments = FUSE_ARGS_INIT(1, &program);
    struct fuse_session *session =
        fuse_session_new(&arguments, &modeldisk_operations, sizeof(modeldisk_operations), disk);
    bool served = false;

    fuse_opt_free_args(&arguments);
    if (session == NULL)
        return false;
    if (fuse_set_signal_handlers(session) == 0 && fuse_session_mount(session, folder) == 0) {
        served = serve(disk, session);
        fuse_session_unmount(session);
    }
    fuse_remove_signal_handlers(session);
    fuse_session_destroy(session);
    return served;
}

int main(int argc, char **argv)
{
    struct modeldisk disk = {.timed = true};
    bool understood = argc >= 3 && parse_model(&disk, argv[1]);

    for (int i = 3; understood && i < argc; i++)
        understood = parse_region(&disk, argv[i]);
    if (!understood) {
        (void)fputs(usage, stderr);
        return 2;
    }
    disk.store = memfd_create("modeldisk", MFD_CLOEXEC);
    if (disk.store < 0 || ftruncate(disk.store, (off_t)disk.spec.size) != 0) {
        perror("modeldisk: cannot make the disk's store");
        return 1;
    }
    disk.model = model_create(&disk.spec);
    bool served = disk.model != NULL && mount_and_serve(&disk, argv[0], argv[2]);
    model_destroy(disk.model);
    return served ? 0 : 1;
}
