/*
 * dcdctl udev: tells 64-bare-dcd.rules whether a block device lies in a data disk, and which of its
 * links may stay. It reads no device, and knows this one from udev's environment and from sysfs.
 */
#include <glob.h>
#include <mntent.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "attach/attach.h"
#include "cli/command.h"
#include "host/probe/probe.h"
#include "options/options.h"
#include "os/kernel_file.h"

#define MAX_LINKS 64
#define MAX_LINK_DEPTH 8
/* udev refuses a longer value for SYMLINK, so the rules take the links in several lists. */
#define LINK_LIST_BYTES 1000

struct link {
    const char *path;
    bool is_named; /* a disk's options lead through it */
};

struct block {
    struct path folder; /* in sysfs */
    struct place place;
    uint64_t partition; /* or 0 */
    bool may_be_served; /* by dcd: it is an NBD or a ublk device */
    /* Those of this event. At boot, they do not exist yet. */
    struct link links[MAX_LINKS];
    size_t link_count;

    char owner[RECORD_NAME_BYTES]; /* the disk that it lies in, or "" */
    bool table_is_served;          /* so does the partition table that lists it */
};

static bool begins_with(const char *text, const char *start)
{
    return strncmp(text, start, strlen(start)) == 0;
}

static const char *property(const char *name)
{
    const char *value = getenv(name);
    return value ? value : "";
}

static bool tells_of_contents(const char *link)
{
    return strstr(link, "/by-uuid/") || strstr(link, "/by-label/") || strstr(link, "/lvm-pv-uuid-");
}

static bool tells_of_table(const char *link)
{
    return strstr(link, "/by-partuuid/") || strstr(link, "/by-partlabel/");
}

static bool leads_to(const char *path, dev_t device)
{
    struct stat status;
    return stat(path, &status) == 0 && S_ISBLK(status.st_mode) && status.st_rdev == device;
}

/* Follows `path` until it is one of the block's links. */
static struct link *link_named(struct block *block, const char *path)
{
    struct path step;
    (void)snprintf(step.text, sizeof step.text, "%s", path);
    for (int depth = 0; depth < MAX_LINK_DEPTH && step.text[0] == '/'; depth++) {
        for (size_t i = 0; i < block->link_count; i++)
            if (strcmp(block->links[i].path, step.text) == 0)
                return &block->links[i];
        struct path target = {0};
        if (readlink(step.text, target.text, sizeof target.text - 1) < 0)
            break;
        step = target;
    }
    return NULL;
}

static bool holds(const struct region_options *data, uint64_t offset)
{
    return offset >= data->offset && offset - data->offset < data->size;
}

static bool is_mounted(dev_t device)
{
    FILE *mounts = setmntent("/proc/self/mounts", "re");
    bool found = false;
    for (struct mntent *mount; mounts && !found && (mount = getmntent(mounts)) != NULL;)
        found = begins_with(mount->mnt_fsname, "/dev/") && leads_to(mount->mnt_fsname, device);
    if (mounts)
        endmntent(mounts);
    return found;
}

static bool is_in_use(const char *folder)
{
    char pattern[PATH_MAX + sizeof "/holders/*"];
    glob_t holders;
    struct place place;

    (void)snprintf(pattern, sizeof pattern, "%s/holders/*", folder);
    bool is_held = glob(pattern, 0, NULL, &holders) == 0;
    globfree(&holders);
    return is_held || (place_of_folder(folder, &place) && is_mounted(place.device));
}

/* Looks at the partitions of the disk in `folder` that begin in the region. */
static bool has_partition_in_use(const char *folder, const struct region_options *data)
{
    char pattern[PATH_MAX + sizeof "/*"];
    glob_t children;
    uint64_t start;
    bool found = false;

    (void)snprintf(pattern, sizeof pattern, "%s/*", folder);
    if (glob(pattern, 0, NULL, &children) == 0)
        for (size_t i = 0; !found && i < children.gl_pathc; i++)
            found = kernel_number(children.gl_pathv[i], "start", &start) &&
                    holds(data, start * SECTOR_BYTES) && is_in_use(children.gl_pathv[i]);
    globfree(&children);
    return found;
}

/*
 * A device is hidden if it begins in the region. A region that the system is using is not, since
 * dcd cannot serve it anyway: a wrong name in a config file must not take the system's disk away.
 */
static bool lies_in(struct block *block, const struct region_options *data)
{
    /* Any other path is a file's, and a look at it might wait for a mount or a server. */
    if (!begins_with(data->path, "/dev/") && !begins_with(data->path, record_config_folder()))
        return false;
    /* dcd's own device has the contents of its data disk, and so answers to that name too. */
    if (block->may_be_served && tells_of_contents(data->path))
        return false;

    struct link *link = link_named(block, data->path);
    if (link)
        link->is_named = true;
    if (link || leads_to(data->path, block->place.device))
        return !data->partition && holds(data, 0) && !is_in_use(block->folder.text) &&
               !has_partition_in_use(block->folder.text, data);

    struct place disk = place_on_disk(&block->place);
    if (!block->partition || !leads_to(data->path, disk.device) || is_in_use(block->folder.text))
        return false;
    if (data->partition)
        return data->partition == block->partition;

    char parent[PATH_MAX + sizeof "/.."];
    (void)snprintf(parent, sizeof parent, "%s/..", block->folder.text);
    if (!holds(data, disk.offset) || has_partition_in_use(parent, data))
        return false;
    block->table_is_served |= holds(data, 0);
    return true;
}

static void consider(struct block *block, const struct record *record,
                     const struct region_options *data)
{
    if (lies_in(block, data))
        memcpy(block->owner, record->name, sizeof block->owner);
}

static bool consider_running(const struct record *record, void *block)
{
    struct dcd_options options;
    options_init(&options);
    if (record_options(record, &options, NULL) == 0)
        consider(block, record, &options.data);
    return false;
}

static void copy_data_lines(const char *path, FILE *out)
{
    struct text_reader *reader;
    struct text_line line;

    if (text_open(path, &reader, NULL))
        return;
    while (text_read_line(reader, &line, NULL) > 0 && line.number <= CONFIG_MAX_LINES) {
        const char *text = text_trim(line.text);
        if (strncasecmp(text + strspn(text, "-\"'"), "data", strlen("data")) == 0)
            (void)fprintf(out, "%s\n", text);
    }
    text_close(reader);
}

/* A slip in another option must not lay the disk bare, since its cache may be dirty. */
static bool read_data_lines(const char *path, struct dcd_options *options)
{
    char *lines = NULL;
    size_t bytes = 0;
    struct text_reader *reader = NULL;

    FILE *out = open_memstream(&lines, &bytes);
    if (!out)
        return false;
    copy_data_lines(path, out);
    bool is_good = !fclose(out) && !text_open_memory(path, lines, bytes, &reader, NULL) &&
                   !config_read(options, reader, record_config_folder(), NULL);
    text_close(reader);
    free(lines);
    return is_good;
}

static void consider_config(struct block *block, const char *path)
{
    const char *file = strrchr(path, '/') + 1;
    struct record record;
    struct dcd_options options;
    struct stat status;

    (void)snprintf(record.name, sizeof record.name, "%.*s", (int)(strlen(file) - strlen(".conf")),
                   file);
    options_init(&options);
    if (stat(path, &status) == 0 && S_ISREG(status.st_mode) &&
        (dcd_options_set(&options, "config", path, NULL) == 0 || read_data_lines(path, &options)))
        consider(block, &record, &options.data);
}

static void consider_configs(struct block *block)
{
    struct path pattern;
    glob_t files;

    (void)snprintf(pattern.text, sizeof pattern.text, "%s/*.conf", record_config_folder());
    if (glob(pattern.text, 0, NULL, &files) == 0)
        for (size_t i = 0; i < files.gl_pathc; i++)
            consider_config(block, files.gl_pathv[i]);
    globfree(&files);
}

static void print_properties(const struct block *block)
{
    bool keeps_shared_link = false;
    size_t used = 0;
    unsigned list = 1;

    printf("DCD_DATA_OF=%s\nDCD_LINKS_1=", block->owner);
    for (size_t i = 0; i < block->link_count; i++) {
        const struct link *link = &block->links[i];
        bool is_shared =
            tells_of_contents(link->path) || (block->table_is_served && tells_of_table(link->path));
        if (is_shared && !link->is_named)
            continue;
        keeps_shared_link |= is_shared;
        if (used && used + strlen(link->path) > LINK_LIST_BYTES) {
            printf("\nDCD_LINKS_%u=", ++list);
            used = 0;
        }
        printf("%s%s", used ? " " : "", link->path + strlen("/dev/"));
        used += strlen(link->path);
    }
    printf("\nDCD_KEEPS_SHARED_LINK=%d\n", keeps_shared_link);
}

/* The block's links point into the text that this gives, which the caller frees. */
static char *read_links(struct block *block)
{
    /* LVM's rules add this link later, and only to a device that is not hidden. */
    bool is_pv = strcmp(property("ID_FS_TYPE"), "LVM2_member") == 0;
    char *text;
    if (asprintf(&text, "%s %s%s", property("DEVLINKS"),
                 is_pv ? "/dev/disk/by-id/lvm-pv-uuid-" : "",
                 is_pv ? property("ID_FS_UUID_ENC") : "") < 0)
        return NULL;
    char *rest = text;
    for (char *path; block->link_count < MAX_LINKS && (path = strsep(&rest, " ")) != NULL;)
        if (begins_with(path, "/dev/"))
            block->links[block->link_count++].path = path;
    return text;
}

static int run_udev(int argc, char **argv)
{
    struct block block = {0};

    (void)argv;
    (void)snprintf(block.folder.text, sizeof block.folder.text, "/sys%s", property("DEVPATH"));
    if (argc != 1 || !place_of_folder(block.folder.text, &block.place))
        return command_misused(&udev_command, "udev runs this, with a block device in DEVPATH");
    kernel_number(block.folder.text, "partition", &block.partition);
    block.may_be_served =
        begins_with(block.place.path, "/dev/nbd") || begins_with(block.place.path, "/dev/ublkb");
    char *links = read_links(&block);
    if (!links)
        return command_fail(STATUS_FAILED, "out of memory");

    consider_configs(&block);
    record_each(consider_running, &block);
    if (block.owner[0])
        print_properties(&block);
    free(links);
    return STATUS_OK;
}

const struct command udev_command = {
    .name = "udev",
    .arguments = "",
    .details = "For dcd's udev rules. Prints the properties that hide a device, if it lies in the\n"
               "data disk of a config file or of a running disk.\n",
    .run = run_udev,
};
