/* nbdkit's callbacks, forwarded to libdcd. All connections share one disk. */
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL

#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <nbdkit-plugin.h>
#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <syslog.h>
#include <unistd.h>

#include "dcd.h"

#define HELP_BYTES 16384
#define MAX_EXTENTS_A_REPLY 1024
#define MOST_FDS 4096
#define LOOK_NANOSECONDS 1000000
#define PREFERRED_BYTES 4096
/* nbdkit's 16 threads each grow a buffer to the kernel's largest request, usually 1 MiB. */
#define REQUEST_BUFFERS_BYTES ((size_t)20 << 20)

static struct dcd_options *options;
static struct dcd *disk;
static char help[HELP_BYTES];
static char own_socket[PATH_MAX + sizeof "/nbd"]; /* where a supervisor has nbdkit listen */
static atomic_uint calls_in_log;
static bool is_read_only, needs_flushes, is_supervised, run_by_root;
static bool is_daemon; /* set before any thread starts */
static bool handed_on; /* to a child process, or to the serving threads */

/* nbdkit has a call for errors, but none for what is merely worth knowing. */
static void on_log(void *context, enum dcd_log_level level, const char *message)
{
    const char *prefix = level == DCD_LOG_WARNING ? "warning: " : "";
    (void)context;
    calls_in_log++;
    if (level == DCD_LOG_ERROR)
        nbdkit_error("%s", message);
    else if (is_daemon)
        syslog(level == DCD_LOG_WARNING ? LOG_WARNING : LOG_INFO, "dcd: %s%s", prefix, message);
    else
        (void)fprintf(stderr, "nbdkit: dcd: %s%s\n", prefix, message);
    calls_in_log--;
}

static bool standard_error_is_lost(void)
{
    struct stat stream;
    struct stat null;
    return !fstat(STDERR_FILENO, &stream) && !stat("/dev/null", &null) &&
           stream.st_rdev == null.st_rdev;
}

static bool is_client(int fd)
{
    struct sockaddr_un address = {0};
    struct sockaddr_un peer;
    return getsockname(fd, (struct sockaddr *)&address, &(socklen_t){sizeof address}) == 0 &&
           address.sun_family == AF_UNIX &&
           strncmp(address.sun_path, own_socket, sizeof address.sun_path - 1) == 0 &&
           getpeername(fd, (struct sockaddr *)&peer, &(socklen_t){sizeof peer}) == 0;
}

/* nbdkit waits for its clients to leave, and has no call to drop them. */
static void on_stop(void *context)
{
    (void)context;
    for (int fd = 0; fd < MOST_FDS; fd++)
        if (is_client(fd))
            shutdown(fd, SHUT_RDWR);
    /* This is all that nbdkit's own handlers do. */
    nbdkit_shutdown();
}

static int setup_failed(const struct dcd_error *error)
{
    nbdkit_error("%s", error->message);
    return -1;
}

static void plugin_load(void)
{
    options = dcd_options_new();
    if (!options || dcd_options_help(help, sizeof help) == -ENOMEM) {
        nbdkit_error("out of memory");
        exit(EXIT_FAILURE);
    }
    dcd_options_on_log(options, on_log, NULL);
}

static void plugin_unload(void)
{
    dcd_options_free(options);
}

static int plugin_config(const char *key, const char *value)
{
    struct dcd_error error;
    return dcd_options_set(options, key, value, &error) ? setup_failed(&error) : 0;
}

/* Only root can mount the disk here, so only root needs to hear that a guard is missing. */
static void guard_failed(const struct dcd_error *error)
{
    if (run_by_root)
        on_log(NULL, DCD_LOG_WARNING, error->message);
    else
        nbdkit_debug("%s", error->message);
}

static void note_handed_on(void)
{
    handed_on = true;
}

/* When nbdkit cannot bind its socket it just exits, which would count as a crash. */
__attribute__((destructor)) static void close_unused_disk(void)
{
    if (!handed_on)
        dcd_close(disk, NULL);
}

static void note_options(void)
{
    char value[PATH_MAX];
    is_supervised =
        dcd_options_get(options, "handover", value, sizeof value, NULL) == 0 && value[0];
    if (is_supervised)
        (void)snprintf(own_socket, sizeof own_socket, "%s/nbd", value);
    if (dcd_options_get(options, "read-only", value, sizeof value, NULL) == 0)
        is_read_only = strcmp(value, "true") == 0;
    needs_flushes = dcd_options_get(options, "flush", value, sizeof value, NULL) != 0 ||
                    strcmp(value, "always") != 0;
}

/* The last callback whose failure reaches the exit status of a daemon's caller. */
static int plugin_get_ready(void)
{
    struct dcd_error error;
    struct dcd_error guard_error;
    int unguarded = dcd_mark_io_flusher(&guard_error);

    int result = dcd_server_open(options, &disk, &error);
    if (result) {
        (void)setup_failed(&error);
        if (result == -ENOTRECOVERABLE)
            _exit(DCD_EXIT_UNRECOVERABLE);
        return -1;
    }
    note_options();
    run_by_root = getuid() == 0;
    if (unguarded)
        guard_failed(&guard_error);
    if (pthread_atfork(note_handed_on, NULL, NULL))
        note_handed_on(); /* a fork would go unseen, and the parent must never close the disk */
    return 0;
}

static int plugin_after_fork(void)
{
    struct dcd_error error;

    note_handed_on();
    is_daemon = standard_error_is_lost();
    if (dcd_lock_memory(&error))
        guard_failed(&error);
    if (dcd_server_start(disk, on_stop, NULL, REQUEST_BUFFERS_BYTES, &error))
        return setup_failed(&error);
    return 0;
}

static void plugin_cleanup(void)
{
    int result = dcd_server_close(disk);
    disk = NULL;
    /* nbdkit would exit with 0, as if the data disk were complete, or wait for a stuck log. */
    if (result || calls_in_log > 0)
        _exit(result ? EXIT_FAILURE : EXIT_SUCCESS);
}

/* nbdkit closes a connection only when all its requests have ended. */
static bool has_departed_client(void)
{
    for (int fd = 0; fd < MOST_FDS; fd++)
        if (is_client(fd) && poll(&(struct pollfd){.fd = fd}, 1, 0) != 0)
            return true;
    return false;
}

/*
 * To grow the disk, a supervisor gives the kernel a new connection, on which that sends again what
 * was in flight. A write that lingered from the old one could then land on top of a later write.
 */
static void *plugin_open(int read_only)
{
    (void)read_only;
    while (is_supervised && has_departed_client())
        if (nbdkit_nanosleep(0, LOOK_NANOSECONDS))
            return NULL;
    return disk;
}

static int64_t plugin_get_size(void *handle)
{
    return (int64_t)dcd_size(handle);
}

static int plugin_block_size(void *handle, uint32_t *minimum, uint32_t *preferred,
                             uint32_t *maximum)
{
    uint32_t sector_bytes = dcd_sector_size(handle);
    /* Clients refuse a disk that is not a whole number of its smallest blocks. */
    *minimum = dcd_size(handle) % sector_bytes ? 1 : sector_bytes;
    *preferred = sector_bytes > PREFERRED_BYTES ? sector_bytes : PREFERRED_BYTES;
    *maximum = DCD_MAX_REQUEST_BYTES;
    return 0;
}

static int plugin_can(void *handle)
{
    (void)handle;
    return 1;
}

static int plugin_can_write(void *handle)
{
    (void)handle;
    return !is_read_only;
}

static int plugin_can_flush(void *handle)
{
    (void)handle;
    return needs_flushes;
}

static int plugin_can_fua(void *handle)
{
    (void)handle;
    return NBDKIT_FUA_NATIVE;
}

static int plugin_can_cache(void *handle)
{
    (void)handle;
    return NBDKIT_CACHE_NATIVE;
}

static unsigned flags_of(uint32_t flags)
{
    return (flags & NBDKIT_FLAG_FUA ? DCD_FUA : 0) |
           (flags & NBDKIT_FLAG_MAY_TRIM ? DCD_MAY_TRIM : 0) |
           (flags & NBDKIT_FLAG_FAST_ZERO ? DCD_FAST_ZERO : 0);
}

/*
 * NBD has few errors. nbdkit turns the others into EINVAL, a client must hang up on ESHUTDOWN, and
 * ENOTSUP would set off nbdkit's own zeroing, which is faulty in 1.32. So nearly all become EIO.
 */
static int reply(int result, const char *request, uint32_t bytes, uint64_t offset)
{
    if (result == 0)
        return 0;
    /* The library says which device failed, and counts repeats. */
    nbdkit_debug("%s of %" PRIu32 " bytes at %" PRIu64 ": %s", request, bytes, offset,
                 strerror(-result));
    if (result == -ENOSPC || result == -EDQUOT || result == -EFBIG)
        nbdkit_set_error(ENOSPC);
    else
        nbdkit_set_error(result == -ENOMEM ? ENOMEM : EIO);
    return -1;
}

static int plugin_pread(void *handle, void *buffer, uint32_t bytes, uint64_t offset, uint32_t flags)
{
    (void)flags;
    return reply(dcd_read(handle, buffer, bytes, offset), "read", bytes, offset);
}

static int plugin_pwrite(void *handle, const void *buffer, uint32_t bytes, uint64_t offset,
                         uint32_t flags)
{
    return reply(dcd_write(handle, buffer, bytes, offset, flags_of(flags)), "write", bytes, offset);
}

static int plugin_flush(void *handle, uint32_t flags)
{
    (void)flags;
    return reply(dcd_flush(handle), "flush", 0, 0);
}

static int plugin_trim(void *handle, uint32_t bytes, uint64_t offset, uint32_t flags)
{
    return reply(dcd_trim(handle, bytes, offset, flags_of(flags)), "trim", bytes, offset);
}

static int plugin_zero(void *handle, uint32_t bytes, uint64_t offset, uint32_t flags)
{
    int result = dcd_zero(handle, bytes, offset, flags_of(flags));
    if (result == -ENOTSUP && flags & NBDKIT_FLAG_FAST_ZERO) {
        nbdkit_set_error(ENOTSUP);
        return -1;
    }
    return reply(result, "zero", bytes, offset);
}

static int plugin_cache(void *handle, uint32_t bytes, uint64_t offset, uint32_t flags)
{
    (void)flags;
    return reply(dcd_prefetch(handle, bytes, offset), "cache", bytes, offset);
}

static int plugin_extents(void *handle, uint32_t bytes, uint64_t offset, uint32_t flags,
                          struct nbdkit_extents *extents)
{
    unsigned most = flags & NBDKIT_FLAG_REQ_ONE ? 1 : MAX_EXTENTS_A_REPLY;
    uint64_t done = 0;

    for (unsigned count = 0; count < most && done < bytes; count++) {
        uint64_t length;
        unsigned kind;
        int result = dcd_extent(handle, bytes - done, offset + done, &length, &kind);
        if (result)
            return reply(result, "block status", bytes, offset);
        uint32_t type = (kind & DCD_EXTENT_HOLE ? NBDKIT_EXTENT_HOLE : 0) |
                        (kind & DCD_EXTENT_ZERO ? NBDKIT_EXTENT_ZERO : 0);
        if (nbdkit_add_extent(extents, offset + done, length, type))
            return -1;
        done += length;
    }
    return 0;
}

static struct nbdkit_plugin plugin = {
    .name = "dcd",
    .longname = "Disk Caching Disk",
    .version = DCD_VERSION,
    .description = "Makes a slow disk quick at small and synchronous writes, by gathering them\n"
                   "in a log on a cache device.",
    .config_help = help,
    .magic_config_key = "data",

    .load = plugin_load,
    .unload = plugin_unload,
    .config = plugin_config,
    .get_ready = plugin_get_ready,
    .after_fork = plugin_after_fork,
    .cleanup = plugin_cleanup,

    .open = plugin_open,
    .get_size = plugin_get_size,
    .block_size = plugin_block_size,
    .can_write = plugin_can_write,
    .can_flush = plugin_can_flush,
    .can_multi_conn = plugin_can,
    .can_fast_zero = plugin_can,
    .can_fua = plugin_can_fua,
    .can_cache = plugin_can_cache,

    .pread = plugin_pread,
    .pwrite = plugin_pwrite,
    .flush = plugin_flush,
    .trim = plugin_trim,
    .zero = plugin_zero,
    .cache = plugin_cache,
    .extents = plugin_extents,
};

struct nbdkit_plugin *plugin_init(void);
NBDKIT_REGISTER_PLUGIN(plugin)
