#include "attach/block_device.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <inttypes.h>
#include <libgen.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/error.h"
#include "os/kernel_file.h"

#define LINE_BYTES 256
/* The places in a device's `stat` of the reads and the writes that have ended. */
#define STAT_READS 0
#define STAT_WRITES 4

struct path block_node(const char *device)
{
    struct path node;
    (void)snprintf(node.text, sizeof node.text, "/dev/%s", device);
    return node;
}

static struct path folder_of(const char *device)
{
    struct path folder;
    (void)snprintf(folder.text, sizeof folder.text, "/sys/block/%s", device);
    return folder;
}

static bool folder_of_number(dev_t number, char folder[PATH_MAX])
{
    char link[LINE_BYTES];
    (void)snprintf(link, sizeof link, "/sys/dev/block/%u:%u", major(number), minor(number));
    return realpath(link, folder);
}

static bool folder_of_node(const char *path, char folder[PATH_MAX])
{
    struct stat status;
    return stat(path, &status) == 0 && S_ISBLK(status.st_mode) &&
           folder_of_number(status.st_rdev, folder);
}

bool block_disk_of(const char *path, char device[DEVICE_NAME_BYTES])
{
    char folder[PATH_MAX];
    uint64_t partition;
    if (!folder_of_node(path, folder))
        return false;
    char *disk = kernel_number(folder, "partition", &partition) ? dirname(folder) : folder;
    return snprintf(device, DEVICE_NAME_BYTES, "%s", basename(disk)) < DEVICE_NAME_BYTES;
}

uint64_t block_number(const char *device, const char *file)
{
    uint64_t number = 0;
    (void)kernel_number(folder_of(device).text, file, &number);
    return number;
}

uint64_t block_bytes(const char *device)
{
    return block_number(device, "size") * SECTOR_BYTES;
}

bool block_set(const char *device, const char *file, const char *value)
{
    char present[LINE_BYTES];
    char chosen[LINE_BYTES];
    struct path folder = folder_of(device);
    (void)snprintf(chosen, sizeof chosen, "[%s]", value);
    if (kernel_text(folder.text, file, present, sizeof present) &&
        (strcmp(present, value) == 0 || strstr(present, chosen)))
        return true;
    return kernel_put(folder.text, file, value);
}

void block_set_number(const char *device, const char *file, uint64_t number)
{
    char text[LINE_BYTES];
    (void)snprintf(text, sizeof text, "%" PRIu64, number);
    (void)block_set(device, file, text);
}

static bool begins_with(const char *text, const char *start)
{
    return strncmp(text, start, strlen(start)) == 0;
}

/* An NBD device outlives its connection, for which the kernel keeps a pid. */
bool block_identity(const char *device, uint64_t *identity)
{
    return kernel_number(folder_of(device).text, begins_with(device, "nbd") ? "pid" : "diskseq",
                         identity);
}

static bool says(const char *device, const char *file, const char *wanted)
{
    char text[LINE_BYTES];
    return kernel_text(folder_of(device).text, file, text, sizeof text) &&
           strcmp(text, wanted) == 0;
}

/* Each write to such a device is a trip over a network or to another process. */
static bool is_far(const char *device)
{
    static const char *const names[] = {"nbd", "ublkb", "rbd", "drbd"};
    static const char *const fabrics[] = {"/session", "/rport-", "/nvme-fabrics/"};
    char folder[PATH_MAX];
    bool found = !realpath(folder_of(device).text, folder);
    for (size_t i = 0; !found && i < COUNT_OF(names); i++)
        found = begins_with(device, names[i]);
    for (size_t i = 0; !found && i < COUNT_OF(fabrics); i++)
        found = strstr(folder, fabrics[i]);
    return found;
}

bool block_flush_is_free(const char *device)
{
    return says(device, "queue/rotational", "0") &&
           says(device, "queue/write_cache", "write through") && !is_far(device);
}

static uint64_t sum_of_fields(const char *device, const char *file, unsigned first, unsigned second)
{
    char line[LINE_BYTES] = "";
    uint64_t sum = 0;
    char *rest = line;
    (void)kernel_text(folder_of(device).text, file, line, sizeof line);
    for (unsigned field = 0; field <= second; field++) {
        uint64_t number = strtoull(rest, &rest, 10);
        sum += field == first || field == second ? number : 0;
    }
    return sum;
}

uint64_t block_requests_ended(const char *device)
{
    return sum_of_fields(device, "stat", STAT_READS, STAT_WRITES);
}

bool block_has_requests(const char *device)
{
    return sum_of_fields(device, "inflight", 0, 1) > 0;
}

void block_announce(const char *path)
{
    char folder[PATH_MAX];
    char pattern[PATH_MAX + LINE_BYTES];
    glob_t partitions;
    if (!folder_of_node(path, folder))
        return;
    (void)kernel_put(folder, "uevent", "change");
    (void)snprintf(pattern, sizeof pattern, "%s/*/partition", folder);
    if (glob(pattern, 0, NULL, &partitions) == 0)
        for (size_t i = 0; i < partitions.gl_pathc; i++)
            (void)kernel_put(dirname(partitions.gl_pathv[i]), "uevent", "change");
    globfree(&partitions);
}

/* The link is read first, since looking at a file on a dead file system would wait for ever. */
static bool leads_to(const char *target, const char *device)
{
    char disk[DEVICE_NAME_BYTES];
    return begins_with(target, "/dev/") && block_disk_of(target, disk) && strcmp(disk, device) == 0;
}

static int check_descriptor(char *link, const char *device, struct dcd_error *error)
{
    char target[PATH_MAX] = "";
    char program[LINE_BYTES] = "?";
    if (readlink(link, target, sizeof target - 1) < 0 || !leads_to(target, device))
        return 0;
    char *process = dirname(dirname(link));
    (void)kernel_text(process, "comm", program, sizeof program);
    return FAIL(error, -EBUSY, "%s is open in %s (process %s); stop that first", target, program,
                basename(process));
}

static int check_loop_device(char *folder, const char *device, struct dcd_error *error)
{
    char target[PATH_MAX];
    if (!kernel_text(folder, "loop/backing_file", target, sizeof target) ||
        !leads_to(target, device))
        return 0;
    return FAIL(error, -EBUSY, "%s is attached to /dev/%s; detach that with `losetup -d`", target,
                basename(folder));
}

static int check_each(const char *pattern, int (*check)(char *, const char *, struct dcd_error *),
                      const char *device, struct dcd_error *error)
{
    glob_t found;
    int result = 0;
    if (glob(pattern, GLOB_NOSORT, NULL, &found) == 0)
        for (size_t i = 0; !result && i < found.gl_pathc; i++)
            result = check(found.gl_pathv[i], device, error);
    globfree(&found);
    return result;
}

int block_claim(const char *device, struct dcd_error *error)
{
    int result = check_each("/proc/[0-9]*/fd/*", check_descriptor, device, error);
    if (!result)
        result = check_each("/sys/block/loop*", check_loop_device, device, error);
    if (result)
        return result;
    int fd = open(block_node(device).text, O_RDONLY | O_EXCL | O_CLOEXEC);
    if (fd >= 0)
        return fd;
    result = -errno;
    if (result == -EBUSY)
        return FAIL(error, result,
                    "/dev/%s is mounted or in use, in whole or in part; unmount it, or stop what "
                    "holds it (LVM, RAID, LUKS or swap)",
                    device);
    return FAIL(error, result,
                "cannot open /dev/%s to see whether it is in use: %s; mount a devtmpfs on /dev, or "
                "give --force",
                device, strerror(-result));
}
