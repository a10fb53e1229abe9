/* Guards against the deadlock of a file system that is mounted on its server's own machine. */
#include <errno.h>
#include <stdbool.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include "base/error.h"
#include "base/units.h"

#define RISK "a file system mounted on this machine could hang when memory runs short"

int dcd_mark_io_flusher(struct dcd_error *error)
{
    if (prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) == 0)
        return 0;
    int code = -errno;
    return FAIL(error, code, "cannot set PR_SET_IO_FLUSHER (%s), so " RISK "; %s", strerror(-code),
                code == -EPERM ? "grant CAP_SYS_RESOURCE" : "it needs Linux 5.6");
}

/* Tries to lock more than the limit, without touching any of it. */
static bool may_lock_any_amount(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_MEMLOCK, &limit))
        return false;
    if (limit.rlim_cur == RLIM_INFINITY)
        return true;
    size_t bytes = limit.rlim_cur + MIB;
    /* cppcheck-suppress invalidFunctionArg ; an anonymous mapping takes -1 */
    void *area = mmap(NULL, bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (area == MAP_FAILED)
        return false;
    bool locked = mlock2(area, bytes, MLOCK_ONFAULT) == 0;
    munmap(area, bytes);
    return locked;
}

/* Under a limit, locking future pages would make a later allocation fail. */
int dcd_lock_memory(struct dcd_error *error)
{
    int code = -EPERM;
    if (may_lock_any_amount())
        code = mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) ? -errno : 0;
    if (!code)
        return 0;
    return FAIL(error, code,
                "cannot lock dcd in memory (%s), so " RISK
                "; grant CAP_IPC_LOCK, or lift the limit (ulimit -l unlimited)",
                strerror(-code));
}
