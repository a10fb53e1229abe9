#include "attach/attach.h"

#include <dirent.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "attach/block_device.h"
#include "attach/option_list.h"
#include "base/error.h"
#include "os/shortage.h"
#include "os/state_folder.h"
#include "succession/succession.h"

#define IDENTITY_BYTES 64

static const char *folder_from(const char *variable, const char *usual)
{
    const char *folder = getenv(variable);
    return folder && folder[0] == '/' ? folder : usual;
}

const char *record_root(void)
{
    return folder_from("DCD_RUN_DIR", "/run/dcd");
}

const char *record_config_folder(void)
{
    return folder_from("DCD_CONFIG_DIR", "/etc/dcd");
}

int record_name(struct record *record, const char *name, struct dcd_error *error)
{
    if (!name[0] || name[0] == '.' || name[0] == '-' || strpbrk(name, "/=\n") ||
        strlen(name) >= sizeof record->name)
        return FAIL(error, -EINVAL,
                    "'%.100s' cannot be a disk's name; give up to %d bytes, with no / or =, and no "
                    ". or - first",
                    name, RECORD_NAME_BYTES - 1);
    memcpy(record->name, name, strlen(name) + 1);
    if (snprintf(record->folder, sizeof record->folder, "%s/%s", record_root(), name) >=
        (int)sizeof record->folder)
        return FAIL(error, -ENAMETOOLONG, "DCD_RUN_DIR is too long; give a shorter path");
    return 0;
}

struct path record_path(const struct record *record, const char *file)
{
    struct path path;
    (void)snprintf(path.text, sizeof path.text, "%s/%s", record->folder, file);
    return path;
}

bool record_has(const struct record *record, const char *file)
{
    while (access(record_path(record, file).text, F_OK))
        if (!shortage_wait(errno))
            return false;
    return true;
}

struct path record_config_path(const struct record *record)
{
    struct path path;
    (void)snprintf(path.text, sizeof path.text, "%s/%s.conf", record_config_folder(), record->name);
    return path;
}

bool record_each(bool (*visit)(const struct record *, void *), void *context)
{
    struct dirent **entries = NULL;
    int count = scandir(record_root(), &entries, NULL, alphasort);
    bool done = false;
    for (int i = 0; i < count; i++) {
        struct record record;
        if (!done && record_name(&record, entries[i]->d_name, NULL) == 0)
            done = visit(&record, context);
        free(entries[i]);
    }
    free(entries);
    return done;
}

void record_empty(const struct record *record)
{
    DIR *folder = opendir(record->folder);
    if (!folder)
        return;
    /* cppcheck-suppress readdirCalled ; no other thread has this stream */
    for (const struct dirent *entry; (entry = readdir(folder));)
        if (entry->d_name[0] != '.' && strcmp(entry->d_name, RECORD_SUPERVISOR) != 0)
            (void)unlinkat(dirfd(folder), entry->d_name, 0);
    closedir(folder);
}

void record_remove(const struct record *record)
{
    record_empty(record);
    (void)unlink(record_path(record, RECORD_SUPERVISOR).text);
    (void)rmdir(record->folder);
}

bool record_has_failed(const struct record *record, struct dcd_error *error)
{
    struct dcd_error cause;
    if (state_folder_get(record->folder, RECORD_FAILED, cause.message, sizeof cause.message))
        return false;
    error_describe(error, "%s has failed: %s", record->name, cause.message);
    return true;
}

static bool identify(const char *device, char identity[IDENTITY_BYTES])
{
    uint64_t number;
    return block_identity(device, &number) &&
           snprintf(identity, IDENTITY_BYTES, "%s %" PRIu64 "\n", device, number) < IDENTITY_BYTES;
}

static bool read_device(const struct record *record, char device[DEVICE_NAME_BYTES],
                        char identity[IDENTITY_BYTES])
{
    device[0] = '\0';
    if (state_folder_get(record->folder, RECORD_DEVICE, identity, IDENTITY_BYTES))
        return false;
    (void)snprintf(device, DEVICE_NAME_BYTES, "%.*s", (int)strcspn(identity, " /"), identity);
    return true;
}

bool record_device(const struct record *record, char device[DEVICE_NAME_BYTES])
{
    char recorded[IDENTITY_BYTES];
    char present[IDENTITY_BYTES];
    if (read_device(record, device, recorded) && identify(device, present) &&
        strcmp(recorded, present) == 0)
        return true;
    device[0] = '\0';
    return false;
}

bool record_former_device(const struct record *record, char device[DEVICE_NAME_BYTES])
{
    char recorded[IDENTITY_BYTES];
    return read_device(record, device, recorded);
}

int record_set_device(const struct record *record, const char *device)
{
    char identity[IDENTITY_BYTES];
    if (!identify(device, identity))
        return -ENODEV;
    return state_folder_set(record->folder, RECORD_DEVICE, identity);
}

int record_options(const struct record *record, struct dcd_options *options,
                   struct dcd_error *error)
{
    int result = option_list_load(record_path(record, RECORD_OPTIONS).text, options, error);
    return result ? result : succession_recall_devices(record->folder, options, error);
}

int record_given(const struct record *record, struct dcd_options *options, struct dcd_error *error)
{
    return option_list_load(record_path(record, RECORD_GIVEN).text, options, error);
}

/* An earlier release recorded `auto`, and meant NBD. */
enum transport_kind record_transport(const struct record *record)
{
    struct dcd_options options;
    char device[DEVICE_NAME_BYTES];
    bool is_ublk =
        record_former_device(record, device)
            ? strncmp(device, "ublk", strlen("ublk")) == 0
            : !record_options(record, &options, NULL) && options.transport == TRANSPORT_UBLK;
    return is_ublk ? TRANSPORT_UBLK : TRANSPORT_NBD;
}

int record_set_serving(const struct record *record, bool serving, struct dcd_error *error)
{
    const char *folder = record->folder;
    int result = serving ? state_folder_set(folder, RECORD_SERVING, "")
                         : state_folder_remove(folder, RECORD_SERVING);
    if (result)
        return FAIL(error, result, "cannot write to %s: %s; make room there", folder,
                    strerror(-result));
    return 0;
}
