/* A process that serves one disk: its duties to a supervisor, and to a service manager. */
#include <errno.h>
#include <limits.h>
#include <malloc.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "api/disk.h"
#include "api/report.h"
#include "base/error.h"
#include "options/options.h"
#include "os/kernel_file.h"
#include "os/resident.h"
#include "os/service.h"
#include "os/threads.h"
#include "succession/succession.h"

#define LEAST_SPARE_BYTES (4 * MIB)
#define JOINING_SECONDS 3

static bool is_supervised;
static dcd_stop_fn *stop_fn;
static void *stop_context;
static atomic_bool hands_over;

int dcd_server_open(const struct dcd_options *options, struct dcd **disk, struct dcd_error *error)
{
    struct dcd_options reported = *options;

    /* A limit on file size is then a failing device like any other. */
    (void)signal(SIGXFSZ, SIG_IGN);
    is_supervised = options->handover[0];
#ifdef __GLIBC__
    /* Left to rise, it has each thread's heap keep what libblkid read for a replace. */
    (void)mallopt(M_MMAP_THRESHOLD, (int)LEAST_PAGED_BYTES);
    if (is_supervised)
        (void)mallopt(M_ARENA_MAX, 1); /* for stock_heap */
#endif
    report_attach(&reported);
    int result = dcd_open(&reported, disk, error);
    report_job_ended();
    return result;
}

static void on_order(int number)
{
    int saved = errno;
    hands_over = number == SIGNAL_HAND_OVER;
    stop_fn(stop_context);
    errno = saved;
}

/*
 * After any of its usual signals nbdkit fails each request, and the kernel passes that on to the
 * file system. A server that just dies of them is replaced, and nobody sees an error.
 */
static void take_signals(void)
{
    static const int usual[] = {SIGTERM, SIGINT, SIGQUIT, SIGHUP};
    const struct sigaction order = {.sa_handler = on_order, .sa_flags = SA_RESTART};

    /* nbdkit 1.32 asks for SIGTERM at its parent's death, even without --exit-with-parent. */
    (void)prctl(PR_SET_PDEATHSIG, 0);
    for (size_t i = 0; i < COUNT_OF(usual); i++)
        (void)signal(usual[i], SIG_DFL);
    sigaction(SIGNAL_STOP, &order, NULL);
    sigaction(SIGNAL_HAND_OVER, &order, NULL);
}

/* A server may allocate buffers as requests come, so they are left ready in the one heap. */
static void stock_heap(size_t bytes)
{
#ifdef __GLIBC__
    (void)mallopt(M_MMAP_MAX, 0);
    (void)mallopt(M_TRIM_THRESHOLD, INT_MAX);
    void *stock = malloc(bytes);
    if (stock)
        make_resident(stock, bytes);
    free(stock);
#else
    (void)bytes;
#endif
}

/*
 * Dirty pages may take a fifth of what a dead server frees. So each frees more than the next needs
 * to start. It is touched page by page, since that may wait until the disk has been served a while.
 */
static void *take_spare(void *unused)
{
    uint64_t kib = 0;
    (void)kernel_field_number("/proc/self", "status", "RssAnon:", &kib);
    size_t bytes = (size_t)(LEAST_SPARE_BYTES + kib * KIB / 4);
    /* cppcheck-suppress invalidFunctionArg ; an anonymous mapping takes -1 */
    char *spare = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    for (size_t at = 0; spare != MAP_FAILED && at < bytes; at += BLOCK_BYTES)
        ((volatile char *)spare)[at] = 1;
    return unused;
}

/* A successor needs a little more memory before it serves, which the spare must not take first. */
static void *take_spare_once_joined(void *unused)
{
    sleep(JOINING_SECONDS);
    return take_spare(unused);
}

/*
 * Takes memory ahead of need. A server may start while the rest is full of dirty pages for this
 * very disk, which cannot be freed until it serves.
 */
static void reserve_memory(size_t heap_bytes, bool is_successor)
{
    pthread_t thread;
    stock_heap(heap_bytes);
    if (quiet_thread_start(&thread, "dcd-spare", is_successor ? take_spare_once_joined : take_spare,
                           NULL) == 0)
        pthread_detach(thread);
}

int dcd_server_start(struct dcd *disk, dcd_stop_fn *stop, void *context, size_t heap_bytes,
                     struct dcd_error *error)
{
    if (is_supervised && !stop)
        return FAIL(
            error, -EINVAL,
            "a server with handover= must be able to stop; give dcd_server_start a function");
    stop_fn = stop;
    stop_context = context;
    report_forked();
    if (is_supervised)
        take_signals();
    int result = dcd_start(disk, error);
    if (result)
        return result;
    if (is_supervised)
        reserve_memory(heap_bytes, platform_is_successor(&disk->platform));
    service_ready();
    return 0;
}

int dcd_server_close(struct dcd *disk)
{
    struct dcd_error error;

    bool has_successor = hands_over;
    if (!has_successor)
        service_stopping();
    report_stopping();
    int result = has_successor ? dcd_hand_over(disk, &error) : dcd_close(disk, &error);
    report_job_ended();
    if (result)
        report_message(DCD_LOG_ERROR, error.message);
    report_stopped();
    return result;
}
