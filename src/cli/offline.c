/* The commands that change or check a cache which is not being served. */
#include <errno.h>

#include "base/error.h"
#include "cli/job.h"
#include "cli/target.h"

static int run_format(int argc, char **argv)
{
    static const struct flag flags[] = {
        {"--force", DCD_FORCE}, {"--discard-dirty", DCD_DISCARD_DIRTY}, {NULL, 0}};
    struct job job;

    int status = job_begin(&job, &format_command, flags, "Formatting", argc, argv);
    if (status == STATUS_OK)
        status = job_end(&job, dcd_format(&job.options, job.flags, &job.error));
    if (status == STATUS_OK)
        printf("The cache %s formatted and empty. The data disk was not changed.\n",
               options_have(&job.options, ROLE_MIRROR) ? "and its mirror are" : "is");
    return status;
}

const struct command format_command = {
    .name = "format",
    .arguments = "[--force] [--discard-dirty] OPTION=VALUE...",
    .summary = "make a new, empty cache for a data disk",
    .details = "Makes a new, empty cache for a data disk, and the cache's file if it is missing.\n"
               "A mirror that is named is made with it. The data disk is only read.\n\n"
               "  --force          overwrite a file system or other data that is not dcd's\n"
               "  --discard-dirty  give up data that has not reached the data disk\n",
    .takes_options = true,
    .run = run_format,
};

static void state_risk(void)
{
    printf("Any dirty data in this cache will be laid over this data disk. If it is another disk,\n"
           "or was written without this cache, that damages its file system. Dirty data that\n"
           "another cache holds for it will be missing.\n");
    (void)fflush(stdout);
}

static int run_check(int argc, char **argv)
{
    static const struct flag flags[] = {
        {"--accept-loss", DCD_ACCEPT_LOSS}, {"--accept-disk", DCD_ACCEPT_DISK}, {NULL, 0}};
    struct job job;

    int status = job_begin(&job, &check_command, flags, "Checking", argc, argv);
    if (status != STATUS_OK)
        return status;
    if (job.flags & DCD_ACCEPT_DISK)
        state_risk();
    status = job_end(&job, dcd_check(&job.options, job.flags, &job.error));
    if (status != STATUS_OK)
        return status;
    if (job.damage_reports == 0)
        printf("No damage found.\n");
    else
        printf("What was damaged has been given up, and the rest is kept. Check the file system "
               "before you use it.\n");
    if (job.flags & DCD_ACCEPT_DISK)
        printf("The cache now belongs to this data disk, which was not changed. To look before\n"
               "anything is written to it, serve with read-only=true and check the file system.\n");
    return STATUS_OK;
}

const struct command check_command = {
    .name = "check",
    .arguments = "[--accept-loss] [--accept-disk] OPTION=VALUE...",
    .summary = "read all that the cache holds, and list any damage",
    .details = "Reads all that the cache holds, and lists damage by its offset on the data disk.\n"
               "Exits with status 3 if there is any. Without a flag, nothing is written.\n"
               "Name the mirror too, if there is one: what it can mend is not lost.\n\n"
               "  --accept-loss    give up what is damaged and keep the rest; those ranges then\n"
               "                   read as whatever the data disk holds\n"
               "  --accept-disk    pair the cache with a data disk that it refused; if that is\n"
               "                   the wrong disk, the dirty data will damage its file system\n",
    .takes_options = true,
    .run = run_check,
};

static int drain(struct job *job)
{
    struct dcd *disk;

    if (job->options.read_only)
        return FAIL(&job->error, -EROFS,
                    "a drain writes to the data disk, which read-only=true forbids; give "
                    "read-only=false");

    /* The server's config file must do here too, whatever it says of these. */
    job->options.create = false;
    job->options.control[0] = '\0';
    job->options.settings.on_exit = EXIT_DRAIN;

    int result = dcd_open(&job->options, &disk, &job->error);
    if (result)
        return result;
    result = dcd_start(disk, &job->error);
    int closed = dcd_close(disk, result ? NULL : &job->error);
    return result ? result : closed;
}

static int run_drain(int argc, char **argv)
{
    struct job job;

    if (argc == 2 && names_a_disk(argv[1]))
        return drain_online(argv[1]);
    int status = job_begin(&job, &drain_command, NULL, "Draining", argc, argv);
    if (status == STATUS_OK)
        status = job_end(&job, drain(&job));
    if (status == STATUS_OK)
        printf("%s. The data disk is complete, and can be used alone.\n",
               options_have(&job.options, ROLE_CACHE) ? "The cache is drained"
                                                      : "There is no cache");
    return status;
}

const struct command drain_command = {
    .name = "drain",
    .arguments = "DISK | OPTION=VALUE...",
    .summary = "move all dirty data to the data disk",
    .details = "Moves all dirty data to the data disk. Give a running disk's device, name or\n"
               "control socket, or the options of one that is stopped. What cannot be moved is\n"
               "listed, and the status is then not 0. Interrupting it loses nothing.\n"
               "If a cache or its mirror is lost, degraded=true drains from the other.\n",
    .takes_options = true,
    .run = run_drain,
};
