/* nbdkit's callbacks, forwarded to libdcd. All connections share one disk. */
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL

#include <errno.h>
#include <inttypes.h>
#include <nbdkit-plugin.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "dcd.h"
#include "io/service.h"
#include "options/options.h"
#include "report.h"
#include "reserve.h"
#include "supervised.h"

#define HELP_BYTES 16384
#define MAX_EXTENTS_A_REPLY 1024

static struct dcd_options *options;
static struct dcd *disk;
static char help[HELP_BYTES];
static bool run_by_root;
static bool handed_on; /* to a child process, or to the serving threads */

static int setup_failed(const struct dcd_error *error)
{
    nbdkit_error("%s", error->message);
    return -1;
}

static void plugin_load(void)
{
    options = dcd_options_new();
    FILE *out = fmemopen(help, sizeof help - 1, "w");
    if (!options || !out) {
        nbdkit_error("out of memory");
        exit(EXIT_FAILURE);
    }
    options_print_help(out, OPTIONS_ALL);
    (void)fclose(out);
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
        report_message(DCD_LOG_WARNING, error->message);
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

/* The last callback whose failure reaches the exit status of a daemon's caller. */
static int plugin_get_ready(void)
{
    struct dcd_error error;
    struct dcd_error guard_error;
    int unguarded = dcd_mark_io_flusher(&guard_error);

    (void)signal(SIGXFSZ,
                 SIG_IGN); /* a limit on file size is then a failing device like any other */
    if (options->handover[0])
        reserve_prepare();
    report_attach(options);
    int result = dcd_open(options, &disk, &error);
    report_job_ended();
    if (result) {
        (void)setup_failed(&error);
        supervised_refuse(result);
        return -1;
    }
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
    report_forked();
    if (options->handover[0])
        supervised_take_signals(options->handover);
    if (dcd_lock_memory(&error))
        guard_failed(&error);
    if (dcd_start(disk, &error))
        return setup_failed(&error);
    if (options->handover[0])
        reserve_take();
    service_ready();
    return 0;
}

static void plugin_cleanup(void)
{
    struct dcd_error error;

    bool hands_over = supervised_hands_over();
    if (!hands_over)
        service_stopping();
    report_stopping();
    int result = hands_over ? dcd_hand_over(disk, &error) : dcd_close(disk, &error);
    disk = NULL;
    report_job_ended();
    if (result)
        report_message(DCD_LOG_ERROR, error.message);
    bool log_is_free = report_stopped();
    /* nbdkit would exit with 0, as if the data disk were complete, or wait for a stuck log. */
    if (result || !log_is_free)
        _exit(result ? EXIT_FAILURE : EXIT_SUCCESS);
}

static void *plugin_open(int read_only)
{
    (void)read_only;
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
    *preferred = (uint32_t)max_u64(sector_bytes, BLOCK_BYTES);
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
    return !options->read_only;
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
