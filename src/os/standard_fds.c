#include "os/standard_fds.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

int standard_fds_reserve(void)
{
    for (;;) {
        int fd = open("/", O_PATH | O_CLOEXEC);
        if (fd < 0)
            return -errno;
        if (fd > STDERR_FILENO) {
            close(fd);
            return 0;
        }
    }
}

bool standard_error_is_null(void)
{
    struct stat stream;
    struct stat null;
    return !fstat(STDERR_FILENO, &stream) && !stat("/dev/null", &null) &&
           stream.st_rdev == null.st_rdev;
}
