#include "far_disk.h"

#include <unistd.h>

pid_t far_start(const char *arguments)
{
    unlink("far.sock");
    unlink("far.pid");
    pid_t pid = spawn("far.log", "nbdkit -f -U far.sock -P far.pid %s", arguments);
    EVENTUALLY(access("far.pid", F_OK) == 0 || !is_running(pid));
    if (!is_running(pid))
        fail_msg("the far disk has ended:\n%s", file_text("far.log"));
    return pid;
}
