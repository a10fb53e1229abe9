#include "os/resident.h"

#include <stdint.h>
#include <sys/mman.h>
#include <unistd.h>

void make_resident(void *memory, size_t bytes)
{
    size_t page_bytes = (size_t)sysconf(_SC_PAGESIZE);
    size_t skew = (uintptr_t)memory % page_bytes;
    volatile char *start = memory;

#ifdef MADV_POPULATE_WRITE
    /* Linux 5.14 does it without a fault for each page. */
    if (madvise((char *)memory - skew, skew + bytes, MADV_POPULATE_WRITE) == 0)
        return;
#endif
    /* Another thread may be using the byte. */
    for (size_t at = 0; at < bytes; at += page_bytes - (skew + at) % page_bytes)
        (void)__atomic_fetch_or(&start[at], 0, __ATOMIC_RELAXED);
}

void *pages_take(size_t bytes)
{
    /* cppcheck-suppress invalidFunctionArg ; an anonymous mapping takes -1 */
    void *pages = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    /* cppcheck-suppress memleak ; a failure has mapped nothing */
    return pages == MAP_FAILED ? NULL : pages;
}

void pages_give_back(void *pages, size_t bytes)
{
    if (pages)
        munmap(pages, bytes);
}
