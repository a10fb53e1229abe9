#include "reserve.h"

#include <limits.h>
#include <malloc.h>
#include <stdlib.h>
#include <sys/mman.h>

#include "base/units.h"
#include "io/kernel_file.h"
#include "io/resident.h"
#include "io/threads.h"

/* nbdkit's 16 threads each grow a buffer to the kernel's largest request, usually 1 MiB. */
#define REQUEST_BUFFERS_BYTES (20 * MIB)
#define LEAST_SPARE_BYTES (4 * MIB)

void reserve_prepare(void)
{
#ifdef __GLIBC__
    (void)mallopt(M_ARENA_MAX, 1);
#endif
}

/* nbdkit allocates them as requests come, so they are left ready in the one heap. */
static void stock_request_buffers(void)
{
#ifdef __GLIBC__
    (void)mallopt(M_MMAP_MAX, 0);
    (void)mallopt(M_TRIM_THRESHOLD, INT_MAX);
    void *stock = malloc(REQUEST_BUFFERS_BYTES);
    if (stock)
        make_resident(stock, REQUEST_BUFFERS_BYTES);
    free(stock);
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

void reserve_take(void)
{
    pthread_t thread;
    stock_request_buffers();
    if (quiet_thread_start(&thread, "dcd-spare", take_spare, NULL) == 0)
        pthread_detach(thread);
}
