#include "scratch.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/checksum.h"

#define TEST_SECONDS 300
#define POLL_MICROSECONDS 5000
#define MAX_POLLS 12000
#define MAX_PROCESSES 16
#define MAX_LOOPS 8
#define SIGNALLED 128

static char home[PATH_MAX];
static char folder[PATH_MAX];
static pid_t processes[MAX_PROCESSES];
static char loops[MAX_LOOPS][32];
static unsigned loop_count;

__attribute__((format(printf, 2, 3))) static void set_variable(const char *name, const char *format,
                                                               ...)
{
    char *value;
    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&value, format, arguments);
    va_end(arguments);
    assert_true(length >= 0);
    setenv(name, value, 1);
    free(value);
}

/* Gives "" if no loaded library has it. */
static const char *library_with(const char *function)
{
    Dl_info info;
    void *symbol = dlsym(RTLD_DEFAULT, function);
    return symbol && dladdr(symbol, &info) ? info.dli_fname : "";
}

static const char *sanitizer_library(void)
{
    const char *library = library_with("__asan_init");
    return library[0] ? library : library_with("__tsan_init");
}

/*
 * nbdkit is not built with the sanitizer, so that has to be preloaded. p11-kit is named after it,
 * or its constructor would start the sanitizer under libc's locale lock, and exit would hang.
 */
static void choose_nbdkit(void)
{
    if (sanitizer_library()[0])
        set_variable("NBDKIT",
                     "env LD_PRELOAD=%s:libp11-kit.so.0 LSAN_OPTIONS=malloc_context_size=2:"
                     "print_suppressions=0:suppressions=%s/tests/nbd/nbdkit.leaks nbdkit",
                     sanitizer_library(), home);
    else
        set_variable("NBDKIT", "nbdkit");
}

static void find_programs(void)
{
    const char *given = getenv("BUILD");
    char build[PATH_MAX];

    assert_non_null(getcwd(home, sizeof home));
    assert_non_null(realpath(given ? given : "build", build));
    set_variable("PATH", "%s:%s:/usr/sbin:/sbin", build, getenv("PATH"));
    set_variable("PLUGIN", "%s/nbdkit-dcd-plugin.so", build);
    set_variable("SOURCE", "%s", home);
    choose_nbdkit();
    set_variable("LC_ALL", "C");
    unsetenv("NOTIFY_SOCKET");
}

int scratch_setup(void **state)
{
    const char *parent = getenv("TMPDIR");
    (void)state;
    if (!home[0])
        find_programs();
    (void)snprintf(folder, sizeof folder, "%s/dcd-test-XXXXXX", parent ? parent : "/tmp");
    if (!mkdtemp(folder) || chdir(folder) || setenv("SCRATCH", folder, 1))
        return -1;
    set_variable("DCD_STATE_DIR", "%s/state", folder);
    alarm(TEST_SECONDS);
    return 0;
}

int scratch_teardown(void **state)
{
    (void)state;
    for (size_t i = 0; i < MAX_PROCESSES; i++)
        if (processes[i])
            end_process(processes[i], SIGKILL);
    /* A mount whose FUSE server is gone cannot be looked at, only unmounted. */
    run("for m in \"$SCRATCH\"/*; do [ -f \"$m\" ] || [ -L \"$m\" ] || umount -l \"$m\"; done");
    while (loop_count > 0)
        run("losetup -d %s", loops[--loop_count]);
    alarm(0);
    return chdir(home) || run("rm -rf --one-file-system \"$SCRATCH\"")->status ? -1 : 0;
}

void skip_because(const char *reason)
{
    print_message("skipped: %s\n", reason);
    skip();
}

void need_program(const char *name)
{
    char reason[NAME_MAX];
    (void)snprintf(reason, sizeof reason, "%s is not installed", name);
    if (run("command -v %s", name)->status)
        skip_because(reason);
}

bool is_sanitized(void)
{
    return getenv("DCD_TEST_SANITIZED") || sanitizer_library()[0];
}

static pid_t start_shell(const char *command, int out, int err)
{
    assert_true(out >= 0 && err >= 0);
    pid_t pid = fork();
    assert_true(pid >= 0);
    if (pid > 0)
        return pid;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    (void)signal(SIGINT, SIG_DFL);
    dup2(open("/dev/null", O_RDONLY | O_CLOEXEC), STDIN_FILENO);
    dup2(out, STDOUT_FILENO);
    dup2(err, STDERR_FILENO);
    execl("/bin/sh", "sh", "-c", command, NULL);
    _exit(127);
}

static int wait_for(pid_t pid)
{
    int status;
    assert_int_equal(waitpid(pid, &status, 0), pid);
    return WIFEXITED(status) ? WEXITSTATUS(status) : SIGNALLED + WTERMSIG(status);
}

static void collect(int fd, char text[OUTPUT_BYTES])
{
    ssize_t length = pread(fd, text, OUTPUT_BYTES - 1, 0);
    text[length > 0 ? length : 0] = '\0';
    close(fd);
}

static struct outcome *run_command(const char *command)
{
    static struct outcome outcome;
    int out = memfd_create("out", MFD_CLOEXEC);
    int err = memfd_create("err", MFD_CLOEXEC);
    outcome.status = wait_for(start_shell(command, out, err));
    collect(out, outcome.out);
    collect(err, outcome.err);
    return &outcome;
}

#define FORMAT_COMMAND(command, format)                                                            \
    do {                                                                                           \
        va_list arguments;                                                                         \
        va_start(arguments, format);                                                               \
        int needed = vsnprintf(command, COMMAND_BYTES, format, arguments);                         \
        va_end(arguments);                                                                         \
        assert_in_range(needed, 0, COMMAND_BYTES - 1);                                             \
    } while (0)

const struct outcome *run(const char *format, ...)
{
    char command[COMMAND_BYTES];
    FORMAT_COMMAND(command, format);
    return run_command(command);
}

const char *must(const char *format, ...)
{
    char command[COMMAND_BYTES];
    FORMAT_COMMAND(command, format);
    struct outcome *outcome = run_command(command);
    if (outcome->status) {
        (void)fprintf(stderr, "%s%s", outcome->out, outcome->err);
        fail_msg("status %d from: %s", outcome->status, command);
    }
    size_t length = strlen(outcome->out);
    if (length > 0 && outcome->out[length - 1] == '\n')
        outcome->out[length - 1] = '\0';
    return outcome->out;
}

static pid_t *entry_of(pid_t pid)
{
    size_t i = 0;
    while (i < MAX_PROCESSES - 1 && processes[i] != pid)
        i++;
    assert_int_equal(processes[i], pid);
    return &processes[i];
}

pid_t spawn(const char *log, const char *format, ...)
{
    char command[sizeof "exec " + COMMAND_BYTES] = "exec ";
    char *program = command + strlen(command);
    FORMAT_COMMAND(program, format);

    int fd = open(log, O_WRONLY | O_CREAT | O_TRUNC | O_APPEND | O_CLOEXEC, 0644);
    pid_t *entry = entry_of(0);
    *entry = start_shell(command, fd, fd);
    close(fd);
    return *entry;
}

bool is_running(pid_t pid)
{
    siginfo_t info = {0};
    return waitid(P_PID, (id_t)pid, &info, WEXITED | WNOHANG | WNOWAIT) == 0 && info.si_pid == 0;
}

/*
 * It goes to the main thread. ThreadSanitizer puts off a handler until the thread's next library
 * call, so a signal that lands on a thread which is just ending would be lost.
 */
void send_signal(pid_t pid, int signal)
{
    tgkill(pid, pid, signal);
}

int end_process(pid_t pid, int signal)
{
    assert_true(pid > 0);
    *entry_of(pid) = 0;
    if (signal)
        send_signal(pid, signal);
    return wait_for(pid);
}

const char *loop_attach(const char *losetup_arguments)
{
    const struct outcome *outcome = run("losetup --find --show %s", losetup_arguments);
    if (outcome->status)
        skip_because("loop devices cannot be attached here");
    assert_true(loop_count < MAX_LOOPS);
    char *path = loops[loop_count++];
    (void)snprintf(path, sizeof loops[0], "%.*s", (int)strcspn(outcome->out, "\n"), outcome->out);
    return path;
}

void assert_contains_at(const char *text, const char *part, const char *file, int line)
{
    if (strstr(text, part))
        return;
    (void)fprintf(stderr, "no \"%s\" in:\n%s\n", part, text);
    _fail(file, line);
}

void pause_or_fail(int polls, const char *condition)
{
    if (polls >= MAX_POLLS)
        fail_msg("waited in vain for: %s", condition);
    usleep(POLL_MICROSECONDS);
}

void file_create(const char *path, uint64_t bytes)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
    assert_int_equal(ftruncate(fd, (off_t)bytes), 0);
    close(fd);
}

void file_read(const char *path, void *buffer, uint64_t bytes, uint64_t offset)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    assert_int_equal(pread(fd, buffer, bytes, (off_t)offset), bytes);
    close(fd);
}

void file_write(const char *path, const void *buffer, uint64_t bytes, uint64_t offset)
{
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    assert_int_equal(pwrite(fd, buffer, bytes, (off_t)offset), bytes);
    close(fd);
}

const char *file_text(const char *path)
{
    static char text[OUTPUT_BYTES];
    collect(open(path, O_RDONLY | O_CLOEXEC), text);
    return text;
}

uint64_t file_digest(const char *path)
{
    static unsigned char buffer[MIB];
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return 0;
    uint64_t digest = 1;
    ssize_t length;
    while ((length = read(fd, buffer, sizeof buffer)) > 0)
        digest = scatter(digest + ((uint64_t)length << 32 | checksum(buffer, (uint64_t)length)));
    close(fd);
    assert_int_equal(length, 0);
    return digest;
}

/* Watching each word would take most of a sanitized run. */
__attribute__((no_sanitize("address", "thread", "undefined"))) void
fill_pattern(void *buffer, uint64_t bytes, uint64_t seed)
{
    uint64_t base = scatter(seed + 1);
    for (uint64_t at = 0; at < bytes; at += sizeof base) {
        uint64_t word = scatter(base + at);
        if (bytes - at >= sizeof word)
            memcpy((char *)buffer + at, &word, sizeof word);
        else
            memcpy((char *)buffer + at, &word, bytes - at);
    }
}
