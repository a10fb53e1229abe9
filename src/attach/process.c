#include "attach/process.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define END_MILLISECONDS 1000

int process_watch(struct process *process, pid_t pid)
{
    int fd = (int)syscall(SYS_pidfd_open, pid, 0);
    *process = fd < 0 ? NO_PROCESS : (struct process){pid, fd};
    return fd < 0 ? -errno : 0;
}

/* Not setsid: Linux schedules each session as a group, and cached reads then lose a fifth. */
static void leave_terminal(void)
{
    (void)setpgid(0, 0);
    int terminal = open("/dev/tty", O_RDONLY | O_NOCTTY | O_NONBLOCK | O_CLOEXEC);
    if (terminal < 0)
        return;
    (void)ioctl(terminal, TIOCNOTTY);
    close(terminal);
}

int process_fork(struct process *child)
{
    *child = NO_PROCESS;
    pid_t pid = fork();
    if (pid < 0)
        return -errno;
    if (pid == 0) {
        sigset_t none;
        sigemptyset(&none);
        sigprocmask(SIG_SETMASK, &none, NULL);
        leave_terminal();
        return 0;
    }
    int result = process_watch(child, pid);
    if (result) {
        kill(pid, SIGKILL);
        waitpid(pid, NULL, 0);
    }
    return result ? result : 1;
}

int process_errand(struct process *child, int kept, void (*run)(const void *), const void *argument)
{
    int result = process_fork(child);
    if (result)
        return result < 0 ? result : 0;
    (void)prctl(PR_SET_PDEATHSIG, SIGKILL);
    close_all_but(&kept, 1);
    run(argument);
    _exit(EXIT_SUCCESS);
}

static bool ends_within(const struct process *process, int milliseconds)
{
    return process->fd < 0 ||
           poll(&(struct pollfd){.fd = process->fd, .events = POLLIN}, 1, milliseconds) == 1;
}

bool process_has_ended(const struct process *process)
{
    return ends_within(process, 0);
}

void process_signal(const struct process *process, int number)
{
    if (process->fd >= 0)
        (void)syscall(SYS_pidfd_send_signal, process->fd, number, NULL, 0);
}

int process_forget(struct process *process)
{
    int status = STATUS_UNKNOWN;
    if (process->fd < 0)
        return status;
    if (waitpid(process->pid, &status, WNOHANG) <= 0)
        status = STATUS_UNKNOWN;
    close(process->fd);
    *process = NO_PROCESS;
    return status;
}

int process_errand_result(struct process *errand)
{
    process_signal(errand, SIGKILL);
    int status = process_forget(errand);
    return status != STATUS_UNKNOWN && WIFEXITED(status) ? -WEXITSTATUS(status) : -ETIMEDOUT;
}

void process_end(struct process *process)
{
    process_signal(process, SIGKILL);
    (void)ends_within(process, END_MILLISECONDS);
    (void)process_forget(process);
}

void close_all_but(const int *kept, size_t count)
{
    DIR *folder = opendir("/proc/self/fd");
    if (!folder)
        return;
    /* cppcheck-suppress readdirCalled ; no other thread has this stream */
    for (const struct dirent *entry; (entry = readdir(folder));) {
        int fd = (int)strtol(entry->d_name, NULL, 10);
        bool keep = fd <= STDERR_FILENO || fd == dirfd(folder);
        for (size_t i = 0; i < count; i++)
            keep = keep || fd == kept[i];
        if (!keep)
            close(fd);
    }
    closedir(folder);
}
