/* libdcd as a program uses it, through dcd.h alone. */
#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include "../nbd/server.h"
#include "dcd.h"
#include "queue_rig.h"
#include "succession/succession.h" /* for the supervisor's part */

#define DATA_BYTES (80 * MIB)

static struct dcd_options *options;
static struct dcd_error error;

static int setup(void **state)
{
    if (scratch_setup(state))
        return -1;
    file_create("data.img", DATA_BYTES);
    options = dcd_options_new();
    dcd_options_on_log(options, ignore_message, NULL);
    return dcd_options_set(options, "data", "data.img", NULL) ||
           dcd_options_set(options, "cache", "cache.img", NULL) ||
           dcd_options_set(options, "cache-size", "16M", NULL) ||
           dcd_options_set(options, "idle", "off", NULL);
}

static int teardown(void **state)
{
    dcd_options_free(options);
    return scratch_teardown(state);
}

static struct dcd *open_disk(void)
{
    struct dcd *disk;
    if (dcd_open(options, &disk, &error) || dcd_start(disk, &error))
        fail_msg("%s", error.message);
    return disk;
}

static void write_drain_and_reopen(void **state)
{
    (void)state;
    char wanted[1000];
    char found[sizeof wanted];
    fill_pattern(wanted, sizeof wanted, 1);
    assert_int_equal(dcd_format(options, 0, NULL), 0);

    struct dcd *disk = open_disk();
    assert_int_equal(dcd_size(disk), DATA_BYTES);
    assert_int_equal(dcd_write(disk, wanted, sizeof wanted, 4 * MIB + 3, DCD_FUA), 0);
    assert_true(disk_number(disk, "dirty_bytes") >= sizeof wanted);
    assert_int_equal(dcd_drain(disk, &error), 0);
    assert_int_equal(disk_number(disk, "dirty_bytes"), 0);
    file_expect("data.img", sizeof wanted, 4 * MIB + 3, 1);

    assert_int_equal(dcd_set(disk, "flush", "ordered", &error), -EBUSY);
    assert_int_equal(dcd_set(disk, "on-exit", "keep", &error), 0);
    assert_int_equal(dcd_write(disk, wanted, sizeof wanted, 5 * MIB, 0), 0);
    assert_int_equal(dcd_close(disk, &error), 0);

    disk = open_disk();
    assert_true(disk_number(disk, "dirty_bytes") >= sizeof wanted);
    assert_int_equal(dcd_read(disk, found, sizeof found, 5 * MIB), 0);
    assert_memory_equal(found, wanted, sizeof wanted);
    assert_int_equal(dcd_close(disk, &error), 0);
}

static void misuse_is_refused(void **state)
{
    (void)state;
    char buffer[16] = "";
    struct dcd *disk;
    uint64_t length;
    unsigned kind;

    assert_int_equal(dcd_open(options, &disk, NULL), -ENOENT);
    assert_int_equal(dcd_close(disk, NULL), 0);
    assert_int_equal(dcd_format(options, DCD_ACCEPT_LOSS, NULL), -EINVAL);
    assert_int_equal(dcd_format(options, 0, NULL), 0);
    assert_int_equal(dcd_open(options, &disk, NULL), 0);
    assert_int_equal(dcd_write(disk, buffer, 1, 0, 0), -EINVAL);
    assert_int_equal(dcd_drain(disk, NULL), -EINVAL);
    assert_int_equal(dcd_start(disk, NULL), 0);
    assert_int_equal(dcd_start(disk, NULL), -EALREADY);

    assert_int_equal(dcd_write(disk, buffer, 1, 0, DCD_FAST_ZERO), -EINVAL);
    assert_int_equal(dcd_write(disk, buffer, 2, DATA_BYTES - 1, 0), -EINVAL);
    assert_int_equal(dcd_read(disk, buffer, 2, UINT64_MAX), -EINVAL);
    assert_int_equal(dcd_read(disk, buffer, DCD_MAX_REQUEST_BYTES + 1, 0), -EINVAL);
    assert_int_equal(dcd_zero(disk, UINT64_MAX, 2, 0), -EINVAL);
    assert_int_equal(dcd_trim(disk, 1, DATA_BYTES, 0), -EINVAL);
    assert_int_equal(dcd_extent(disk, 1, DATA_BYTES, &length, &kind), -EINVAL);
    assert_int_equal(dcd_write(disk, buffer, 0, DATA_BYTES, 0), 0);
    assert_int_equal(dcd_close(disk, NULL), 0);
}

static int stop_at_once(void *context, uint64_t done, uint64_t total)
{
    (void)done, (void)total;
    ++*(int *)context;
    return 1;
}

static void an_interrupted_format_leaves_no_file(void **state)
{
    (void)state;
    int calls = 0;
    dcd_options_on_progress(options, stop_at_once, &calls);
    assert_int_equal(dcd_format(options, 0, &error), -EINTR);
    assert_int_equal(calls, 1);
    assert_string_equal(must("ls"), "data.img");

    /* A cache that was there stays fit to be formatted. */
    file_create("cache.img", 16 * MIB);
    assert_int_equal(dcd_format(options, 0, &error), -EINTR);
    dcd_options_on_progress(options, NULL, NULL);
    assert_int_equal(dcd_format(options, 0, &error), 0);
}

static char *list_resources(void)
{
    return strdup(must("ls /proc/$PPID/fd; cat /proc/$PPID/task/*/comm | grep -c ^dcd; true"));
}

static void closing_gives_everything_back(void **state)
{
    (void)state;
    char *before = list_resources();
    assert_int_equal(dcd_options_set(options, "create", "true", NULL), 0);
    assert_int_equal(dcd_options_set(options, "control", "dcd.ctl", NULL), 0);
    assert_int_equal(dcd_close(open_disk(), &error), 0);
    assert_int_equal(dcd_check(options, 0, &error), 0);

    char *after = list_resources();
    assert_string_equal(before, after);
    free(before);
    free(after);
}

static void options_can_be_read_back(void **state)
{
    (void)state;
    static char text[64 * KIB];
    assert_int_equal(dcd_options_get(options, "Cache_Size", text, sizeof "16M", NULL), 0);
    assert_string_equal(text, "16M");
    assert_int_equal(dcd_options_get(options, "cache-size", text, strlen("16M"), NULL), -ERANGE);
    assert_int_equal(dcd_options_get(options, "read-only", text, sizeof text, NULL), 0);
    assert_string_equal(text, "false");
    assert_int_equal(dcd_options_get(options, "handover", text, sizeof text, NULL), 0);
    assert_string_equal(text, "");
    assert_int_equal(dcd_options_get(options, "cache-sise", text, sizeof text, &error), -EINVAL);
    assert_non_null(strstr(error.message, "cache-size"));

    assert_int_equal(dcd_options_help(text, sizeof text), 0);
    assert_non_null(strstr(text, "\n  cache-size="));
    size_t length = strlen(text);
    assert_int_equal(dcd_options_help(text, length + 1), 0);
    assert_int_equal(dcd_options_help(text, length), -ERANGE);
}

static void count_stop(void *stops)
{
    ++*(volatile sig_atomic_t *)stops;
}

/* Writes a block, and stops on `order`, which may be 0. Gives the step that failed. */
static int be_a_server(int order)
{
    static sig_atomic_t stops;
    char block[BLOCK_BYTES];
    struct dcd *disk;
    fill_pattern(block, sizeof block, 1);
    if (setenv("NOTIFY_SOCKET", "notify", 1) || dcd_server_open(options, &disk, NULL))
        return 1;
    if (order && dcd_server_start(disk, NULL, NULL, 0, NULL) != -EINVAL)
        return 2;
    if (dcd_server_start(disk, count_stop, &stops, MIB, NULL) ||
        dcd_write(disk, block, sizeof block, MIB, 0))
        return 3;
    if (order && (raise(order) || stops != 1))
        return 4;
    return dcd_server_close(disk) ? 5 : 0;
}

/* In a child, since a server takes over its process. Gives what the service manager heard. */
static const char *run_server(int order)
{
    static char heard[KIB];
    const struct sockaddr_un address = {AF_UNIX, "notify"};
    int manager = socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK, 0);
    assert_int_equal(bind(manager, (const struct sockaddr *)&address, sizeof address), 0);
    pid_t child = fork();
    if (child == 0)
        _exit(be_a_server(order));
    int status;
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);

    size_t used = 0;
    for (ssize_t got; (got = read(manager, heard + used, sizeof heard - 1 - used)) > 0;)
        used += (size_t)got;
    heard[used] = '\0';
    close(manager);
    assert_int_equal(unlink("notify"), 0);
    return heard;
}

static void a_server_tells_its_service_manager(void **state)
{
    (void)state;
    assert_int_equal(dcd_format(options, 0, NULL), 0);
    const char *ready = strstr(run_server(0), "READY=1");
    assert_true(ready && strstr(ready, "STOPPING=1"));
    file_expect("data.img", BLOCK_BYTES, MIB, 1);
}

static void a_server_obeys_its_supervisor(void **state)
{
    (void)state;
    struct dcd *disk;
    assert_int_equal(dcd_format(options, 0, NULL), 0);
    assert_int_equal(dcd_options_set(options, "handover", ".", NULL), 0);
    assert_int_equal(dcd_open(options, &disk, NULL), -ENOTRECOVERABLE);
    assert_int_equal(succession_create(".", NULL), 0);

    assert_null(strstr(run_server(SIGUSR2), "STOPPING=1"));
    assert_int_equal(succession_last_stop("."), LAST_STOP_NONE);
    assert_non_null(strstr(run_server(SIGUSR1), "STOPPING=1"));
    assert_int_equal(succession_last_stop("."), LAST_STOP_CLEAN);
    file_expect("data.img", BLOCK_BYTES, MIB, 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(write_drain_and_reopen, setup, teardown),
        cmocka_unit_test_setup_teardown(misuse_is_refused, setup, teardown),
        cmocka_unit_test_setup_teardown(an_interrupted_format_leaves_no_file, setup, teardown),
        cmocka_unit_test_setup_teardown(closing_gives_everything_back, setup, teardown),
        cmocka_unit_test_setup_teardown(options_can_be_read_back, setup, teardown),
        cmocka_unit_test_setup_teardown(a_server_tells_its_service_manager, setup, teardown),
        cmocka_unit_test_setup_teardown(a_server_obeys_its_supervisor, setup, teardown),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
