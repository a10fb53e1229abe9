/* How a supervisor comes by its disk. An earlier release may start a later, so the form is fixed.
 */
#include "attach/attach.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#define NUMBER_BYTES 16
#define ARGUMENTS 5

static void pass(int fd, char text[NUMBER_BYTES])
{
    (void)snprintf(text, NUMBER_BYTES, "%d", fd);
    (void)fcntl(fd, F_SETFD, 0);
}

static int take(const char *text)
{
    int fd = (int)strtol(text, NULL, 10);
    return fd > STDERR_FILENO && fcntl(fd, F_SETFD, FD_CLOEXEC) == 0 ? fd : -1;
}

void commission_exec(const struct commission *commission, const char *file)
{
    char lock[NUMBER_BYTES];
    char client[NUMBER_BYTES];
    pass(commission->lock, lock);
    pass(commission->client, client);
    execl(file, "dcdctl", "supervise", commission->record.name, commission->program.text, lock,
          client, commission->is_new ? "new" : "running", (char *)NULL);
    (void)take(lock);
    (void)take(client);
}

int commission_parse(struct commission *commission, int argc, char **argv)
{
    if (argc < ARGUMENTS || record_name(&commission->record, argv[0], NULL))
        return -EINVAL;
    (void)snprintf(commission->program.text, sizeof commission->program.text, "%s", argv[1]);
    commission->lock = take(argv[2]);
    commission->client = take(argv[3]);
    commission->is_new = strcmp(argv[4], "new") == 0;
    return 0;
}

int supervisor_lock(const struct record *record, bool may_wait)
{
    struct stat status = {0};
    int fd = open(record_path(record, RECORD_SUPERVISOR).text, O_RDWR | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    int result = flock(fd, LOCK_EX | (may_wait ? 0 : LOCK_NB)) || fstat(fd, &status) ? -errno : 0;
    /* The disk has stopped meanwhile, and its name may be another's by now. */
    if (!result && status.st_nlink == 0)
        result = -ENOENT;
    if (result)
        close(fd);
    return result ? result : fd;
}
