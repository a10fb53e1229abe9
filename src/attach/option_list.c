#include "attach/option_list.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <string.h>
#include <unistd.h>

#include "base/error.h"
#include "os/shortage.h"

static bool is_wanted(const struct dcd_options *options, const char *name,
                      enum option_origin origin)
{
    if (origin == OPTIONS_SET_DIRECTLY)
        return options_given_directly(options, name);
    return options_given(options, name) && strcmp(name, "config") != 0;
}

static int write_items(int fd, const struct dcd_options *options, enum option_origin origin)
{
    char value[OPTION_VALUE_BYTES];
    for (size_t i = 0; option_at(i); i++) {
        const char *name = option_at(i)->name;
        option_format(option_at(i), options, value);
        if (value[0] && is_wanted(options, name, origin) &&
            dprintf(fd, "%s=%s%c", name, value, '\0') < 0)
            return -errno;
    }
    return 0;
}

int option_list_save(const char *path, const struct dcd_options *options, enum option_origin origin,
                     struct dcd_error *error)
{
    char draft[PATH_MAX + 16];
    (void)snprintf(draft, sizeof draft, "%s.%d", path, (int)getpid());
    int fd = open(draft, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    int result = fd < 0 ? -errno : write_items(fd, options, origin);
    if (fd >= 0 && close(fd) && !result)
        result = -errno;
    if (!result && rename(draft, path))
        result = -errno;
    if (!result)
        return 0;
    (void)unlink(draft);
    return FAIL(error, result, "cannot write %s: %s; check that folder and its free space", path,
                strerror(-result));
}

int option_list_read(const char *path, struct option_list *list, struct dcd_error *error)
{
    ssize_t length = read_patiently(path, list->bytes, sizeof list->bytes - 1);
    int result = (int)length;
    if (length < 0)
        return FAIL(error, result, "cannot read %s: %s; %s", path, strerror(-result),
                    result == -EACCES ? "run dcdctl as root"
                                      : "detach the disk and attach it again");

    list->bytes[length] = '\0';
    list->count = 0;
    for (char *at = list->bytes; at < list->bytes + length && list->count < OPTION_LIST_MOST;
         at += strlen(at) + 1)
        list->items[list->count++] = at;
    return 0;
}

int option_list_load(const char *path, struct dcd_options *options, struct dcd_error *error)
{
    struct option_list list = {.count = 0};
    options_init(options);
    int result = option_list_read(path, &list, error);
    for (size_t i = 0; !result && i < list.count; i++)
        result = options_set_argument(options, list.items[i], error);
    return result;
}
