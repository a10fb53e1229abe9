/* The commands that start a supervisor. */
#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "attach/attach.h"
#include "base/error.h"
#include "cli/command.h"
#include "cli/supervised.h"

#define STEM_BYTES 32
#define MOST_NAMESAKES 1000
#define NODE_ATTEMPTS 100
#define NODE_MICROSECONDS 20000

/* Reads [NAME] OPTION=VALUE... Gives an exit status. Without a NAME, the record's stays "". */
static int read_arguments(const struct command *command, int argc, char **argv,
                          struct record *record, struct dcd_options *options)
{
    struct dcd_error error;
    int first = 1;
    options_init(options);
    if (argc == 1)
        return command_misused(command, "say which disk");
    if (argv[1][0] != '-' && !strpbrk(argv[1], "=/")) {
        if (record_name(record, argv[first++], &error))
            return command_fail(STATUS_USAGE, "%s", error.message);
        struct path config = record_config_path(record);
        if (access(config.text, F_OK))
            return command_fail(STATUS_FAILED,
                                "there is no %s; write the disk's options there, one on each line",
                                config.text);
        if (dcd_options_set(options, "config", config.text, &error))
            return command_fail(STATUS_FAILED, "%s", error.message);
    }
    for (int i = first; i < argc; i++) {
        if (argv[i][0] == '-')
            return command_misused(command, "unknown flag '%s'", argv[i]);
        if (options_set_argument(options, argv[i], &error))
            return command_fail(STATUS_USAGE, "%s", error.message);
    }
    return options_check(options, &error) ? command_fail(STATUS_USAGE, "%s", error.message)
                                          : STATUS_OK;
}

static bool is_running(const struct record *record)
{
    enum presence presence = launch_presence(record);
    return presence == DISK_SUPERVISED || presence == DISK_ORPHANED;
}

struct namesake {
    const struct region_options *data;
    struct dcd_error *error;
};

/* Locks would refuse a local disk too, but say less. Nothing else keeps two off a remote one. */
static bool has_same_data(const struct record *record, void *context)
{
    const struct namesake *wanted = context;
    struct dcd_options options;
    char device[DEVICE_NAME_BYTES];
    if (record_options(record, &options, NULL) || options.read_only ||
        strcmp(options.data.path, wanted->data->path) != 0 ||
        options.data.offset != wanted->data->offset ||
        options.data.partition != wanted->data->partition || !is_running(record))
        return false;
    if (record_device(record, device))
        error_describe(wanted->error,
                       "%.800s is already attached, as /dev/%s (%s); use that, or detach it first",
                       options.data.path, device, record->name);
    else
        error_describe(wanted->error,
                       "%.800s is already running, as %s; use that, or detach it first",
                       options.data.path, record->name);
    return true;
}

static void name_stem(const char *data, char stem[STEM_BYTES])
{
    const char *slash = strrchr(data, '/');
    const char *name = is_nbd_uri(data) || !slash ? "remote" : slash + 1;
    size_t length = 0;
    for (; *name && length < STEM_BYTES - 1; name++)
        if (isalnum((unsigned char)*name) || (length > 0 && strchr("._-", *name)))
            stem[length++] = *name;
    stem[length] = '\0';
    if (length == 0)
        (void)snprintf(stem, STEM_BYTES, "disk");
}

/* After the data disk, and never a name that a config file has. */
static int prepare_unnamed(struct commission *commission, const struct dcd_options *options,
                           const struct choices *choices, struct dcd_error *error)
{
    char stem[STEM_BYTES];
    char name[RECORD_NAME_BYTES];
    int result = -EEXIST;
    name_stem(options->data.path, stem);
    for (int number = 1; result == -EEXIST && number <= MOST_NAMESAKES; number++) {
        (void)snprintf(name, sizeof name, number == 1 ? "%s" : "%s-%d", stem, number);
        result = record_name(&commission->record, name, error);
        if (result)
            break;
        struct path config = record_config_path(&commission->record);
        if (access(config.text, F_OK) == 0 && strcmp(config.text, options->config) != 0)
            result = FAIL(error, -EEXIST, "every name like %s is taken; detach a disk", stem);
        else
            result = launch_prepare(commission, options, choices, error);
    }
    return result;
}

static void tell(const struct dcd_error *note)
{
    if (note->message[0])
        (void)fprintf(stderr, "dcdctl: %s\n", note->message);
}

static int prepare(struct commission *commission, const struct dcd_options *options,
                   const struct choices *choices, struct dcd_error *error)
{
    if (record_each(has_same_data, &(struct namesake){&options->data, error}))
        return -EEXIST;
    int result = commission->record.name[0] ? launch_prepare(commission, options, choices, error)
                                            : prepare_unnamed(commission, options, choices, error);
    if (!result) {
        tell(&choices->transport_note);
        tell(&choices->flush_note);
    }
    return result;
}

static int start_and_connect(struct commission *commission, const struct dcd_options *options,
                             struct dcd_error *error)
{
    struct choices choices;
    int result = choices_make(&choices, options, error);
    if (!result)
        result = transport_check(choices.transport, error);
    if (!result)
        result = prepare(commission, options, &choices, error);
    int fd = result ? result : launch(commission, error);
    return fd < 0 ? fd : supervised_follow(&commission->record, fd, ORDER_CONNECT, "", error);
}

static int connect_running(const struct record *record, struct dcd_error *error)
{
    int result = transport_check(record_transport(record), error);
    return result ? result : supervised_order(record, ORDER_CONNECT, "", error);
}

/* The kernel also looks for partitions only once the device is opened. */
static int try_device(const struct record *record, struct path *node, struct dcd_error *error)
{
    char device[DEVICE_NAME_BYTES];
    if (!record_device(record, device))
        return FAIL(error, -ENODEV, "%s was detached at once; see its log", record->name);
    *node = block_node(device);
    int fd = open(node->text, O_RDONLY | O_CLOEXEC);
    for (int attempt = 0; fd < 0 && errno == ENOENT && attempt < NODE_ATTEMPTS; attempt++) {
        usleep(NODE_MICROSECONDS);
        fd = open(node->text, O_RDONLY | O_CLOEXEC);
    }
    if (fd < 0)
        return FAIL(error, -ENODEV, "cannot open /dev/%s: %s; mount a devtmpfs on /dev", device,
                    strerror(errno));
    close(fd);
    return 0;
}

static int run_attach(int argc, char **argv)
{
    struct commission commission = {0};
    const struct record *record = &commission.record;
    struct dcd_options options;
    struct dcd_error error;
    struct path node;

    int status = read_arguments(&attach_command, argc, argv, &commission.record, &options);
    if (status)
        return status;

    bool was_running = record->name[0] && is_running(record);
    if (was_running && argc > 2)
        return command_fail(STATUS_FAILED,
                            "%s is already running, with other options; detach it first",
                            record->name);
    command_catch_signals();
    int result = was_running ? connect_running(record, &error)
                             : start_and_connect(&commission, &options, &error);
    if (result)
        return command_fail(STATUS_FAILED, "%s", error.message);

    result = try_device(record, &node, &error);
    if (!result && !command_interrupted() && printf("%s\n", node.text) > 0 && fflush(stdout) == 0)
        return STATUS_OK;
    status = command_interrupted() ? STATUS_INTERRUPTED : STATUS_FAILED;
    (void)supervised_order(record, was_running ? ORDER_DISCONNECT : ORDER_STOP, "", NULL);
    if (result)
        return command_fail(STATUS_FAILED, "%s", error.message);
    return command_fail(status, "interrupted, or the output is closed; the disk is detached again");
}

const struct command attach_command = {
    .name = "attach",
    .arguments = "OPTION=VALUE... | NAME [OPTION=VALUE...]",
    .summary = "start a disk, and make it a block device",
    .details = "Starts a server and a supervisor in the background, and prints the path of the\n"
               "block device once that can be used. NAME stands for /etc/dcd/NAME.conf.\n"
               "If the server dies, requests wait for a new one, and no answered write is lost.\n"
               "It needs root, and the kernel's nbd module or, with transport=ublk, its ublk_drv.\n"
               "Later messages go to syslog.\n",
    .takes_options = true,
    .run = run_attach,
};

static int run_serve(int argc, char **argv)
{
    struct commission commission = {0};
    struct dcd_options options;
    struct choices choices;
    struct dcd_error error;

    int status = read_arguments(&serve_command, argc, argv, &commission.record, &options);
    if (status)
        return status;
    if (!commission.record.name[0])
        return command_misused(&serve_command, "give the NAME of a config file first");
    if (choices_make(&choices, &options, &error) ||
        prepare(&commission, &options, &choices, &error))
        return command_fail(STATUS_FAILED, "%s", error.message);
    if (record_set_serving(&commission.record, true, &error)) {
        record_remove(&commission.record);
        return command_fail(STATUS_FAILED, "%s", error.message);
    }
    return supervise(&commission) ? STATUS_FAILED : STATUS_OK;
}

const struct command serve_command = {
    .name = "serve",
    .arguments = "NAME [OPTION=VALUE...]",
    .summary = "supervise a disk's server in the foreground, for a service manager",
    .details =
        "Serves the disk of /etc/dcd/NAME.conf on the socket /run/dcd/NAME/nbd, and replaces\n"
        "a server that dies. `dcdctl attach NAME` then adds a block device. SIGTERM stops\n"
        "the disk as soon as that device is not in use. With transport=ublk there is no\n"
        "such socket, and the device is the only way to the disk.\n",
    .takes_options = true,
    .run = run_serve,
};

static int run_supervise(int argc, char **argv)
{
    struct commission commission;
    if (commission_parse(&commission, argc - 1, argv + 1))
        return command_fail(STATUS_USAGE, "only dcdctl itself runs supervise; use attach or serve");
    return supervise(&commission) ? STATUS_FAILED : STATUS_OK;
}

const struct command supervise_command = {
    .name = "supervise",
    .arguments = "...",
    .details = "A disk's supervisor, or its standby. Only dcdctl itself runs it.\n",
    .run = run_supervise,
};
