#include "attach/attach.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "attach/option_list.h"
#include "attach/server.h"
#include "base/error.h"
#include "host/nbd/nbd.h"
#include "os/socket.h"
#include "succession/succession.h"

#define CONNECT_ATTEMPTS 3000
#define CONNECT_MICROSECONDS 10000

/* A mounted file system rests on these, so only a new attach can change them. */
static const char *const fixed_options[] = {
    "data",      "data-offset",   "data-size",        "data-partition",
    "cache",     "cache-offset",  "cache-size",       "cache-partition",
    "mirror",    "mirror-offset", "mirror-partition", "read-only",
    "transport", "control"};

static bool is_listening(const struct record *record, const char *file)
{
    int fd = socket_connect(record_path(record, file).text);
    if (fd >= 0)
        close(fd);
    return fd >= 0 || fd == -EAGAIN;
}

/* For a record that no supervisor has locked. */
static enum presence presence_alone(const struct record *record)
{
    char device[DEVICE_NAME_BYTES];
    if (!record_has(record, RECORD_OPTIONS))
        return is_listening(record, RECORD_CONTROL) ? DISK_UNSUPERVISED : DISK_ABSENT;
    if (record_has_failed(record, NULL))
        return DISK_FAILED;
    return server_exists(record) || record_device(record, device) ? DISK_ORPHANED : DISK_ABSENT;
}

enum presence launch_presence(const struct record *record)
{
    int lock = supervisor_lock(record, false);
    if (lock >= 0)
        close(lock);
    return lock == -EWOULDBLOCK && !record_has_failed(record, NULL) ? DISK_SUPERVISED
                                                                    : presence_alone(record);
}

int launch_program(struct path *program, struct dcd_error *error)
{
    if (!realpath("/proc/self/exe", program->text))
        return FAIL(error, -ENOENT, "cannot find dcdctl's own file; mount /proc, and try again");
    return 0;
}

static int lock_new_record(const struct record *record, struct dcd_error *error)
{
    int fd = -1;
    if ((mkdir(record_root(), 0755) && errno != EEXIST) ||
        (mkdir(record->folder, 0700) && errno != EEXIST) || chmod(record->folder, 0700) ||
        (fd = open(record_path(record, RECORD_SUPERVISOR).text, O_RDWR | O_CREAT | O_CLOEXEC,
                   0600)) < 0)
        return FAIL(error, -EACCES, "cannot make %s: %s; run as root, with a /run that is writable",
                    record->folder, strerror(errno));
    close(fd);

    fd = supervisor_lock(record, false);
    enum presence presence = fd < 0 ? DISK_SUPERVISED : presence_alone(record);
    if (presence == DISK_ABSENT || presence == DISK_FAILED)
        return fd;
    if (fd >= 0)
        close(fd);
    return FAIL(error, -EEXIST, "%s is already running; `dcdctl list` shows it", record->name);
}

/* A link to a file system's UUID or label will lead to the dcd device once that exists. */
static bool follows_contents(const char *path)
{
    return strstr(path, "/disk/by-uuid/") || strstr(path, "/disk/by-label/");
}

/* Later servers start in another folder, and perhaps much later. */
static int pin_data_disk(struct dcd_options *options, struct dcd_error *error)
{
    char *path = options->data.path;
    char *folder = getcwd(NULL, 0);
    char *pinned = NULL;
    if (is_nbd_uri(path))
        pinned = remote_uri_resolve(path, folder ? folder : "/");
    else if (follows_contents(path))
        pinned = realpath(path, NULL);
    bool fits = !pinned || snprintf(path, OPTION_VALUE_BYTES, "%s", pinned) < OPTION_VALUE_BYTES;
    free(pinned);
    free(folder);
    return fits ? 0
                : FAIL(error, -ENAMETOOLONG, "the path of data is too long; give a shorter one");
}

/* Every command looks for the socket in the record. */
static int place_control(const struct record *record, struct dcd_options *options,
                         struct dcd_error *error)
{
    struct path usual = record_path(record, RECORD_CONTROL);
    if (!options->control[0])
        return dcd_options_set(options, "control", usual.text, error);
    if (strcmp(options->control, usual.text) != 0 && symlink(options->control, usual.text))
        return FAIL(error, -EIO, "cannot make %s: %s; check that folder", usual.text,
                    strerror(errno));
    return 0;
}

static int save(const struct record *record, const char *file, const struct dcd_options *options,
                enum option_origin origin, struct dcd_error *error)
{
    return option_list_save(record_path(record, file).text, options, origin, error);
}

static int fill_record(const struct record *record, struct dcd_options options,
                       const struct choices *choices, struct dcd_error *error)
{
    struct stat config;
    bool can_read_again = stat(options.config, &config) == 0 && S_ISREG(config.st_mode) &&
                          strncmp(options.config, "/dev/std", strlen("/dev/std")) != 0;
    int result = save(record, RECORD_GIVEN, &options,
                      can_read_again ? OPTIONS_SET_DIRECTLY : OPTIONS_SET_ANYHOW, error);
    options.transport = choices->transport;
    if (!result && choices->flushes_always)
        result = dcd_options_set(&options, "flush", "always", error);
    if (!result)
        result = pin_data_disk(&options, error);
    if (!result)
        result = place_control(record, &options, error);
    if (!result)
        result = save(record, RECORD_NEXT_OPTIONS, &options, OPTIONS_SET_ANYHOW, error);
    /* Only the first server may make a cache. */
    options.create = false;
    if (!result)
        result = succession_create(record->folder, error);
    return result ? result : save(record, RECORD_OPTIONS, &options, OPTIONS_SET_ANYHOW, error);
}

int launch_prepare(struct commission *commission, const struct dcd_options *options,
                   const struct choices *choices, struct dcd_error *error)
{
    const struct record *record = &commission->record;
    if (options->handover[0])
        return FAIL(error, -EINVAL, "dcdctl gives handover= itself; leave it out");
    int result = launch_program(&commission->program, error);
    if (result)
        return result;
    commission->client = -1;
    commission->is_new = true;
    commission->lock = lock_new_record(record, error);
    if (commission->lock < 0)
        return commission->lock;
    record_empty(record);
    result = fill_record(record, *options, choices, error);
    if (result) {
        record_remove(record);
        close(commission->lock);
    }
    return result;
}

/* Only flush=always makes a device with no volatile cache. The other two can change places. */
static bool is_fixed(const char *name, const struct dcd_options *running,
                     const struct dcd_options *wanted)
{
    for (size_t i = 0; i < COUNT_OF(fixed_options); i++)
        if (strcmp(name, fixed_options[i]) == 0)
            return true;
    return strcmp(name, "flush") == 0 &&
           (running->settings.flush == FLUSH_ALWAYS || wanted->settings.flush == FLUSH_ALWAYS);
}

/* Whether the user has asked for this value of a fixed option, rather than left it to dcdctl. */
static bool is_asked_for(const char *name, const char *value, const struct dcd_options *wanted)
{
    if (strcmp(name, "transport") == 0)
        return wanted->transport != TRANSPORT_AUTO;
    return options_given(wanted, name) && !follows_contents(value);
}

static void warn_that_it_stays(struct dcd_error *warning, const char *name, const char *value)
{
    struct dcd_error earlier = *warning;
    bool is_replaceable = strcmp(name, "cache") == 0 || strcmp(name, "mirror") == 0;
    error_describe(warning, "%s%s%s stays %.800s%s", earlier.message,
                   earlier.message[0] ? "; " : "", name, value[0] ? value : "unset",
                   is_replaceable ? ". Change the options to match, or use dcdctl replace"
                                  : " until the disk is attached again");
}

int launch_prepare_restart(const struct record *record, struct dcd_error *warning,
                           struct dcd_error *error)
{
    struct dcd_options running;
    struct dcd_options wanted;
    struct dcd_options next;
    int result = record_options(record, &running, error);
    if (!result)
        result = option_list_load(record_path(record, RECORD_GIVEN).text, &wanted, error);
    if (!result)
        result = options_check(&wanted, error);
    running.transport = record_transport(record);

    options_init(&next);
    for (size_t i = 0; !result && option_at(i); i++) {
        const char *name = option_at(i)->name;
        char is[OPTION_VALUE_BYTES];
        char asked[OPTION_VALUE_BYTES];
        option_format(option_at(i), &running, is);
        option_format(option_at(i), &wanted, asked);
        bool stays = is_fixed(name, &running, &wanted);
        if (stays && strcmp(is, asked) != 0 && is_asked_for(name, asked, &wanted))
            warn_that_it_stays(warning, name, is);
        if (options_given(stays ? &running : &wanted, name) && strcmp(name, "config") != 0 &&
            strcmp(name, "handover") != 0)
            result = dcd_options_set(&next, name, stays ? is : asked, error);
    }
    next.create = false;
    return result ? result : save(record, RECORD_NEXT_OPTIONS, &next, OPTIONS_SET_ANYHOW, error);
}

/* The caller may be waiting for the end of a pipe, so nothing of its is kept open. */
static int start_in_background(const struct commission *commission, struct dcd_error *error)
{
    struct process child;
    int result = process_fork(&child);
    if (result == 0) {
        int null = open("/dev/null", O_RDWR);
        for (int fd = 0; fd <= STDERR_FILENO; fd++)
            (void)dup2(null, fd);
        close_all_but((const int[]){commission->lock, commission->client}, 2);
        unsetenv("NOTIFY_SOCKET");
        commission_exec(commission, "/proc/self/exe");
        _exit(EXIT_FAILURE);
    }
    if (result < 0)
        return FAIL(error, result, "cannot start a supervisor: %s; %s", strerror(-result),
                    result == -ENOSYS ? "it needs Linux 5.14" : "free some memory or processes");
    (void)process_forget(&child);
    return 0;
}

int launch(struct commission *commission, struct dcd_error *error)
{
    int ends[2] = {-1, -1};
    int result = socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) ? -errno : 0;
    commission->client = ends[1];
    if (result)
        error_describe(error, "cannot open a socket: %s; raise `ulimit -n`", strerror(-result));
    else
        result = start_in_background(commission, error);
    if (result) {
        record_remove(&commission->record);
        close(ends[0]);
    }
    close(ends[1]);
    close(commission->lock);
    return result ? result : ends[0];
}

static int revive(const struct record *record, struct dcd_error *error)
{
    struct commission commission = {.record = *record, .lock = -1, .client = -1};
    int result = launch_program(&commission.program, error);
    return result ? result : start_in_background(&commission, error);
}

int launch_connect(const struct record *record, struct dcd_error *error)
{
    bool has_revived = false;
    for (int attempt = 0; attempt < CONNECT_ATTEMPTS; attempt++) {
        int fd = socket_connect(record_path(record, RECORD_ORDERS).text);
        if (fd >= 0)
            return fd;
        if (record_has_failed(record, error))
            return -EIO;
        enum presence presence = launch_presence(record);
        if (presence == DISK_ABSENT)
            return FAIL(error, -ENOENT, "%s has stopped meanwhile; see its log", record->name);
        /* A standby may be just about to take over. */
        if (presence == DISK_ORPHANED && attempt >= 10 && !has_revived) {
            int result = revive(record, error);
            if (result)
                return result;
            has_revived = true;
        }
        usleep(CONNECT_MICROSECONDS);
    }
    return FAIL(error, -ETIMEDOUT, "the supervisor of %s does not answer; kill it, and try again",
                record->name);
}
