#include <string.h>
#include <unistd.h>

#include "attach/attach.h"
#include "base/human.h"
#include "cli/call.h"
#include "cli/command.h"
#include "control/status/status.h"

#define STATUS_PATIENCE SECOND

static const struct {
    const char *key, *title;
} columns[] = {{"name", "NAME"},        {"device", "DEVICE"}, {"data", "DATA DISK"},
               {"cache", "CACHE"},      {"mirror", "MIRROR"}, {"health", "HEALTH"},
               {"dirty_bytes", "DIRTY"}};

struct listing {
    json_t *disks;
    bool is_closed; /* to this user, in part */
};

static json_t *health_of(enum presence presence, const json_t *status)
{
    if (status)
        return json_string(status_string(status, "health"));
    if (presence == DISK_FAILED)
        return json_string("failed");
    return json_string(presence == DISK_SUPERVISED ? "waiting" : "down");
}

static json_t *path_of(const struct dcd_options *options, enum role role)
{
    return options_have(options, role) ? text_to_json(options_region(options, role).path) : NULL;
}

static json_t *describe(const struct record *record, enum presence presence)
{
    struct dcd_options options;
    struct dcd_error cause;
    char device[DEVICE_NAME_BYTES];
    json_t *status = NULL;
    if (record_options(record, &options, NULL))
        (void)dcd_options_set(&options, "config", record_config_path(record).text, NULL);
    if (call_status(record_path(record, RECORD_CONTROL).text, STATUS_PATIENCE, &status, NULL))
        status = NULL;
    bool has_device = record_device(record, device);

    json_t *disk = json_pack(
        "{so so? so so? so? so sO? sO? sO? sb so?}", "name", text_to_json(record->name), "device",
        has_device ? json_string(block_node(device).text) : NULL, "data",
        text_to_json(options.data.path), "cache", path_of(&options, ROLE_CACHE), "mirror",
        path_of(&options, ROLE_MIRROR), "health", health_of(presence, status), "dirty_bytes",
        status_find(status, "dirty_bytes"), "pid", status_find(status, "pid"), "restarts",
        status_find(status, "restarts"), "supervised", presence == DISK_SUPERVISED, "failure",
        record_has_failed(record, &cause) ? text_to_json(cause.message) : NULL);
    json_decref(status);
    return disk;
}

static bool add_disk(const struct record *record, void *context)
{
    struct listing *listing = context;
    if (access(record->folder, X_OK)) {
        listing->is_closed = listing->is_closed || geteuid() != 0;
        return false;
    }
    enum presence presence = launch_presence(record);
    return presence != DISK_ABSENT &&
           json_array_append_new(listing->disks, describe(record, presence)) != 0;
}

static const char *cell(const json_t *disk, size_t column, struct human *room)
{
    const json_t *value = json_object_get(disk, columns[column].key);
    if (!disk)
        return columns[column].title;
    if (!json_is_integer(value))
        return json_is_string(value) ? json_string_value(value) : "-";
    *room = human_bytes((uint64_t)json_integer_value(value));
    return room->text;
}

/* With no disk, the titles. A path may hold anything, and a terminal would obey some of it. */
static void print_row(const json_t *disk, const size_t *widths)
{
    for (size_t column = 0; column < COUNT_OF(columns); column++) {
        struct human room;
        if (widths[column] == 0)
            continue;
        const char *text = cell(disk, column, &room);
        for (const char *at = text; *at; at++)
            (void)putchar((unsigned char)*at < ' ' ? '?' : *at);
        if (column + 1 < COUNT_OF(columns))
            printf("%*s", (int)(widths[column] + 2 - strlen(text)), "");
    }
    (void)putchar('\n');
}

/* Few disks have a mirror, and the table is wide enough without it. */
static bool is_shown(const json_t *disks, size_t column)
{
    bool shown = strcmp(columns[column].key, "mirror") != 0;
    for (size_t row = 0; row < json_array_size(disks); row++)
        shown = shown || status_string(json_array_get(disks, row), "mirror")[0];
    return shown;
}

static void print_table(const json_t *disks)
{
    size_t widths[COUNT_OF(columns)] = {0};
    size_t count = json_array_size(disks);
    struct human room;
    for (size_t row = 0; row <= count; row++)
        for (size_t column = 0; column < COUNT_OF(columns); column++)
            if (is_shown(disks, column))
                widths[column] = (size_t)max_u64(
                    widths[column], strlen(cell(json_array_get(disks, row), column, &room)));
    print_row(NULL, widths);
    for (size_t row = 0; row < count; row++)
        print_row(json_array_get(disks, row), widths);
    for (size_t row = 0; row < count; row++) {
        const json_t *disk = json_array_get(disks, row);
        if (status_string(disk, "failure")[0])
            printf("\n%s\n", status_string(disk, "failure"));
        else if (!status_flag(disk, "supervised"))
            printf(
                "\n%s has no supervisor, so nothing replaces its server; run `dcdctl restart`.\n",
                status_string(disk, "name"));
    }
}

static int run_list(int argc, char **argv)
{
    bool as_json = argc > 1 && strcmp(argv[1], "--json") == 0;
    if (argc > 1 + as_json)
        return command_misused(&list_command, "unexpected argument '%s'", argv[1 + as_json]);

    struct listing listing = {.disks = json_array()};
    int status = STATUS_OK;
    if (record_each(add_disk, &listing) || !listing.disks)
        status = command_fail(STATUS_FAILED, "out of memory; free some and try again");
    else if (listing.is_closed)
        status = command_fail(STATUS_FAILED, "only root may look at the attached disks; use sudo");
    else if (as_json && json_dumpf(listing.disks, stdout, JSON_INDENT(2)) == 0)
        (void)putchar('\n');
    else if (json_array_size(listing.disks) > 0)
        print_table(listing.disks);
    else
        printf("No disk is attached.\n");
    json_decref(listing.disks);
    return status;
}

const struct command list_command = {
    .name = "list",
    .arguments = "[--json]",
    .summary = "list the attached disks",
    .details = "Lists each disk's name, device, data disk, cache, any mirror, health and dirty\n"
               "data. Where no server answers, the health is waiting if the disk has a\n"
               "supervisor, and otherwise down or failed.\n"
               "\n"
               "  --json  an array, which also has each server's pid and the count of restarts\n",
    .run = run_list,
};
