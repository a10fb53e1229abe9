#include "cli/target.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "attach/attach.h"
#include "base/error.h"

struct search {
    char device[DEVICE_NAME_BYTES];
    struct stat socket;
    struct record *found;
};

static bool conclude(struct search *search, const struct record *record, bool matches)
{
    if (matches)
        *search->found = *record;
    return matches;
}

static bool has_device(const struct record *record, void *context)
{
    struct search *search = context;
    char device[DEVICE_NAME_BYTES];
    return conclude(search, record,
                    record_device(record, device) && strcmp(device, search->device) == 0);
}

/* A disk that has failed has let go of its device, but is still known by it. */
static bool had_device(const struct record *record, void *context)
{
    struct search *search = context;
    char device[DEVICE_NAME_BYTES];
    return conclude(search, record,
                    record_has_failed(record, NULL) && record_former_device(record, device) &&
                        strcmp(device, search->device) == 0);
}

/* A ublk device that has failed leaves no node, nor do its partitions. */
static bool had_node(const char *path, struct search *search)
{
    static const char folder[] = "/dev/";
    if (strncmp(path, folder, strlen(folder)) != 0 || access(path, F_OK) == 0)
        return false;
    const char *name = path + strlen(folder);
    (void)snprintf(search->device, sizeof search->device, "%.*s", (int)strcspn(name, "p"), name);
    return record_each(had_device, search);
}

static bool has_socket(const struct record *record, void *context)
{
    struct search *search = context;
    struct stat status;
    return conclude(search, record,
                    stat(record_path(record, RECORD_CONTROL).text, &status) == 0 &&
                        status.st_dev == search->socket.st_dev &&
                        status.st_ino == search->socket.st_ino);
}

static bool is_socket(const char *path, struct stat *status)
{
    return stat(path, status) == 0 && S_ISSOCK(status->st_mode);
}

static bool is_closed(const struct record *record, void *context)
{
    (void)context;
    return access(record->folder, X_OK) && errno == EACCES;
}

static int refuse_user(const char *argument, struct dcd_error *error)
{
    return FAIL(error, -EACCES, "only root may look after %s; use sudo", argument);
}

/* A socket's path may have an equals sign, but an option's name has no slash. */
bool names_a_disk(const char *argument)
{
    return argument[0] != '-' && argument[strcspn(argument, "=/")] != '=';
}

/* Gives -ENOENT only for what is no device. */
int target_record(const char *argument, struct record *record, struct dcd_error *error)
{
    struct search search = {.found = record};
    if (is_socket(argument, &search.socket)) {
        if (record_each(has_socket, &search))
            return 0;
        return FAIL(error, -ENOENT,
                    "the server on %s was not started by dcdctl; stop it with a signal, and use "
                    "`dcdctl attach`",
                    argument);
    }
    if (record_name(record, argument, NULL) == 0 && access(record->folder, F_OK) == 0)
        return is_closed(record, NULL) ? refuse_user(argument, error) : 0;
    if (had_node(argument, &search))
        return 0;
    bool is_device = block_disk_of(argument, search.device);
    if (is_device && (record_each(has_device, &search) || record_each(had_device, &search)))
        return 0;
    if (is_device && record_each(is_closed, NULL))
        return refuse_user(argument, error);
    return FAIL(error, is_device ? -ENODEV : -ENOENT,
                "%s is not a disk that dcd has attached; `dcdctl list` shows those", argument);
}

/* A server that was started by hand is found through its config file. */
static int find_configured(struct target *target, const struct record *record,
                           struct dcd_error *error)
{
    struct dcd_options options;
    struct stat status;
    options_init(&options);
    if (dcd_options_set(&options, "config", record_config_path(record).text, NULL) ||
        !is_socket(options.control, &status))
        return FAIL(error, -ENOENT, "%s is not running; start it with `dcdctl attach %s`",
                    record->name, record->name);
    (void)snprintf(target->socket.text, sizeof target->socket.text, "%s", options.control);
    return 0;
}

int target_find(const char *argument, struct target *target, struct dcd_error *error)
{
    struct record record;
    *target = (struct target){0};
    int result = target_record(argument, &record, error);
    if (!result) {
        *target = (struct target){record_path(&record, RECORD_CONTROL), record};
        return 0;
    }
    if (result != -ENOENT)
        return result;
    if (access(argument, F_OK) && record_name(&record, argument, NULL) == 0 &&
        access(record_config_path(&record).text, F_OK) == 0)
        return find_configured(target, &record, error);
    if (snprintf(target->socket.text, sizeof target->socket.text, "%s", argument) >= PATH_MAX)
        return FAIL(error, -ENAMETOOLONG, "the socket's path is too long; give a shorter one");
    return 0;
}
