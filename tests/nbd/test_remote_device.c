/* The remote device by itself, against real NBD servers. */
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "../unit/dice.h"
#include "far_disk.h"
#include "host/host.h"
#include "host/nbd/nbd.h"
#include "server.h"

#define DISK_BYTES (8 * MIB)
#define PATIENT (120 * SECOND)
#define IMPATIENT SECOND
#define STRICT_4K                                                                                  \
    "--filter=blocksize-policy file data.img blocksize-minimum=4096 blocksize-preferred=4096 "     \
    "blocksize-maximum=64K blocksize-error-policy=error"
#define SCRIPTED "eval thread_model='echo parallel' get_size='echo 8M' flush=: "

static struct env *env;
static struct device *device;
static struct dcd_error error;
static uint8_t block[BLOCK_BYTES];

static void ignore_message(void *context, enum dcd_log_level level, const char *message)
{
    (void)context;
    (void)level;
    (void)message;
}

static int set_up(void **state)
{
    env = host_env_create(ignore_message, NULL);
    int result = scratch_setup(state);
    file_create("data.img", DISK_BYTES);
    return result;
}

static void close_device(void)
{
    if (device)
        device->ops->close(device);
    device = NULL;
}

static int tear_down(void **state)
{
    close_device();
    host_env_destroy(env);
    return scratch_teardown(state);
}

static int try_open(struct remote_setup setup)
{
    close_device();
    setup.env = env;
    setup.uri = setup.uri ? setup.uri : FAR_URI;
    setup.stall_timeout = setup.stall_timeout ? setup.stall_timeout : PATIENT;
    return remote_open(&setup, &device, &error);
}

static pid_t start_and_open(const char *arguments, uint64_t stall_timeout)
{
    pid_t far = far_start(arguments);
    EVENTUALLY(try_open((struct remote_setup){.stall_timeout = stall_timeout}) == 0);
    return far;
}

/* Killed, the eval plugin would leave its scripts behind. */
static void stop_tidily(pid_t far)
{
    close_device();
    end_process(far, SIGTERM);
}

static int run_request(enum io_kind kind, uint64_t bytes, uint64_t offset)
{
    struct io_request request = {.kind = kind, .offset = offset, .bytes = bytes};
    return device_run(device, &(struct io_batch){.requests = &request, .count = 1});
}

#define WORKERS 4
#define SHARE_BYTES (DISK_BYTES / WORKERS)
#define STEPS 60

struct worker {
    pthread_t thread;
    uint64_t base;
    struct io_request steps[STEPS];
    uint8_t model[SHARE_BYTES], scratch[SHARE_BYTES];
    unsigned faults;
};

static void *work(void *context)
{
    struct worker *worker = context;

    for (size_t i = 0; i < STEPS; i++) {
        struct io_request request = worker->steps[i];
        uint8_t *modelled = worker->model + request.offset;
        request.offset += worker->base;
        if (request.kind == IO_WRITE)
            fill_pattern(modelled, request.bytes, request.offset + i);
        else if (request.kind != IO_READ)
            memset(modelled, 0, request.bytes);
        request.buffer = request.kind == IO_READ ? worker->scratch : modelled;

        struct io_batch batch = {.requests = &request, .count = 1, .then_flush = i % 32 == 0};
        worker->faults += device_run(device, &batch) != 0;
        worker->faults += memcmp(request.buffer, modelled, request.bytes) != 0;
    }
    return NULL;
}

static struct io_request random_step(void)
{
    static const enum io_kind kinds[] = {IO_READ, IO_READ, IO_WRITE, IO_WRITE, IO_ZERO, IO_PUNCH};
    enum io_kind kind = kinds[dice_roll(COUNT_OF(kinds))];
    uint64_t unit = kind == IO_READ ? SECTOR_BYTES : device->block_bytes;
    uint64_t bytes = (1 + dice_roll((dice_roll(4) ? 16 * KIB : MIB) / unit)) * unit;
    return (struct io_request){
        .kind = kind, .offset = dice_roll((SHARE_BYTES - bytes) / unit + 1) * unit, .bytes = bytes};
}

static void agree_with_a_model(const char *arguments)
{
    static struct worker workers[WORKERS];

    file_create("data.img", DISK_BYTES);
    pid_t far = start_and_open(arguments, PATIENT);
    memset(workers, 0, sizeof workers);
    for (size_t i = 0; i < WORKERS; i++) {
        workers[i].base = i * SHARE_BYTES;
        for (size_t step = 0; step < STEPS; step++)
            workers[i].steps[step] = random_step();
        assert_int_equal(pthread_create(&workers[i].thread, NULL, work, &workers[i]), 0);
    }
    for (size_t i = 0; i < WORKERS; i++)
        pthread_join(workers[i].thread, NULL);
    for (size_t i = 0; i < WORKERS; i++) {
        assert_int_equal(workers[i].faults, 0);
        file_read("data.img", workers[i].scratch, SHARE_BYTES, workers[i].base);
        assert_true(memcmp(workers[i].scratch, workers[i].model, SHARE_BYTES) == 0);
    }
    end_process(far, SIGKILL);
}

static void threads_agree_with_a_model(void **state)
{
    (void)state;
    agree_with_a_model("file data.img");
    agree_with_a_model("--filter=nozero --filter=noextents --no-sr file data.img");
    assert_false(device->zeroes_fast);
    agree_with_a_model(STRICT_4K);
    assert_int_equal(device->block_bytes, 4096);
    assert_int_equal(device->sector_bytes, 4096);
}

/* The server answers no read until it has twelve. */
static void many_requests_are_in_flight(void **state)
{
    static uint8_t buffers[12][SECTOR_BYTES];
    struct io_request requests[12];
    (void)state;

    pid_t far = start_and_open(
        SCRIPTED "pwrite=: pread='touch seen.$4; until [ $(ls seen.* | wc -l) = 12 ]; "
                 "do sleep 0.05; [ -e data.img ] || exit 1; done; "
                 "head -c $3 /dev/zero'",
        PATIENT);
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        requests[i] = (struct io_request){IO_READ, i * BLOCK_BYTES, SECTOR_BYTES, buffers[i], -1};
    assert_int_equal(device_run(device, &(struct io_batch){.requests = requests, .count = 12}), 0);
    stop_tidily(far);
}

/* nbdkit 1.32 zeroes only the first 64 MiB of a longer request that it has to turn into writes. */
static void a_long_zero_is_sent_in_pieces(void **state)
{
    (void)state;
    start_and_open("--filter=log memory 1G logfile=requests.log", PATIENT);
    assert_int_equal(run_request(IO_ZERO, 160 * MIB, 0), 0);
    assert_int_equal(run_request(IO_PUNCH, 64 * MIB, 0), 0);
    assert_int_equal(run_request(IO_DISCARD, 96 * MIB, 0), 0);
    assert_string_equal(must("grep -c ' Zero .*count=0x2000000 trim=0' requests.log"), "5");
    assert_string_equal(must("grep -c ' Zero .*count=0x2000000 trim=1' requests.log"), "2");
    assert_string_equal(must("grep -c ' Trim .*count=0x2000000' requests.log"), "3");
}

static const char *changes_logged(void)
{
    return must(
        "awk '$4 ~ /^(Write|Zero|Trim)$/ { printf \"%%s%%s \", $4, /fast=1/ ? \"!\" : \"\" }' "
        "requests.log");
}

/* The server may come back offering less than the engine was told of. */
static void a_discard_never_writes(void **state)
{
    (void)state;
    pid_t far = start_and_open("file data.img", PATIENT);
    assert_true(device->can_discard);
    assert_false(device->zeroes_fast);
    end_process(far, SIGKILL);

    far =
        far_start("--filter=log " SCRIPTED "pread=: pwrite='cat >/dev/null' logfile=requests.log");
    assert_int_equal(device->ops->reconnect(device), 0);
    assert_int_equal(run_request(IO_DISCARD, DISK_BYTES, 0), 0);
    assert_string_equal(changes_logged(), "");
    stop_tidily(far);
}

static void a_fast_punch_is_quick_or_refused(void **state)
{
    static const struct {
        const char *modes, *changes;
        int result;
    } cases[] = {
        {"zeromode=plugin", "Zero! Zero Zero ", 0},
        {"zeromode=emulate", "", -ENOTSUP},
        {"zeromode=plugin fastzeromode=none", "", -ENOTSUP},
        {"zeromode=none", "", -ENOTSUP},
    };
    (void)state;

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        char arguments[COMMAND_BYTES];
        uint8_t found[sizeof block];
        (void)snprintf(arguments, sizeof arguments,
                       "--filter=log --filter=nozero memory 1G logfile=requests.log %s",
                       cases[i].modes);
        pid_t far = start_and_open(arguments, PATIENT);
        assert_int_equal(run_request(IO_FAST_PUNCH, 80 * MIB, 0), cases[i].result);
        assert_string_equal(changes_logged(), cases[i].changes);

        memset(block, 'x', sizeof block);
        assert_int_equal(device_write(device, block, sizeof block, 79 * MIB), 0);
        assert_int_equal(run_request(IO_FAST_PUNCH, 80 * MIB, 0), cases[i].result);
        assert_int_equal(device_read(device, found, sizeof found, 79 * MIB), 0);
        memset(block, cases[i].result ? 'x' : 0, sizeof block);
        assert_memory_equal(found, block, sizeof block);
        end_process(far, SIGKILL);
    }
}

static void a_region_is_kept_to(void **state)
{
    uint8_t found[3 * BLOCK_BYTES];
    uint8_t wanted[sizeof found];
    (void)state;

    memset(wanted, 'o', sizeof wanted);
    file_write("data.img", wanted, sizeof wanted, 0);
    far_start("file data.img");
    assert_int_equal(try_open((struct remote_setup){.offset = 1024, .size = 1000}), 0);
    assert_int_equal(device->size, 1000);

    memset(block, 'n', sizeof block);
    assert_int_equal(device_write(device, block, 1024, 0), 0);
    assert_int_equal(device_write(device, block, 512, 1024), -EINVAL);
    memset(wanted + 1024, 'n', 1000);
    file_read("data.img", found, sizeof found, 0);
    assert_memory_equal(found, wanted, sizeof found);

    assert_int_equal(device_read(device, found, 1024, 0), 0);
    memset(block + 1000, 0, 24);
    assert_memory_equal(found, block, 1024);
}

static void expect_extent(uint64_t offset, uint64_t bytes, uint64_t length, unsigned kind)
{
    uint64_t found_length = 0;
    unsigned found_kind = 0;
    assert_int_equal(device->ops->extent(device, offset, bytes, &found_length, &found_kind), 0);
    assert_int_equal(found_length, length);
    assert_int_equal(found_kind, kind);
}

static void extents_are_passed_on(void **state)
{
    (void)state;
    must("echo 1M 1M > extents");
    pid_t far = far_start("--filter=extentlist " STRICT_4K " extentlist=extents");
    assert_int_equal(try_open((struct remote_setup){.offset = 64 * KIB}), 0);
    expect_extent(7, 4 * MIB, 960 * KIB - 7, DCD_EXTENT_HOLE | DCD_EXTENT_ZERO);
    expect_extent(960 * KIB, 4 * MIB, MIB, 0);
    expect_extent(3 * MIB + 1, 10, 10, DCD_EXTENT_HOLE | DCD_EXTENT_ZERO);

    end_process(far, SIGKILL);
    start_and_open("--no-sr file data.img", PATIENT);
    expect_extent(0, MIB, MIB, 0);
}

static void an_error_leaves_the_connection_up(void **state)
{
    struct io_request request = {IO_WRITE, 0, sizeof block, block, 0};
    struct io_batch batch = {.requests = &request, .count = 1, .then_flush = true};
    (void)state;

    start_and_open("--filter=error file data.img error=ENOSPC error-rate=1 error-file=full",
                   PATIENT);
    must("touch full");
    assert_int_equal(device_run(device, &batch), -ENOSPC);
    assert_int_equal(batch.flush_result, -ECANCELED);
    must("rm full");
    assert_int_equal(device_run(device, &batch), 0);
}

static void nothing_works_until_reconnect(void **state)
{
    (void)state;
    pid_t far = start_and_open("file data.img", PATIENT);
    for (int signal = SIGKILL; signal; signal = signal == SIGKILL ? SIGTERM : 0) {
        /* After SIGTERM nbdkit refuses requests, and ends only once we have hung up. */
        kill(far, signal);
        EVENTUALLY(device_write(device, block, sizeof block, 0) == -ENOTCONN);
        end_process(far, 0);
        assert_true(device->ops->reconnect(device) < 0);

        uint64_t grown_bytes = device->size + MIB;
        file_create("data.img", grown_bytes);
        far = far_start("file data.img");
        assert_int_equal(device_flush(device), -ENOTCONN);
        assert_int_equal(device_read(device, block, sizeof block, 0), -ENOTCONN);
        assert_int_equal(device->ops->reconnect(device), 0);
        assert_int_equal(device->size, grown_bytes);
        assert_int_equal(device_flush(device), 0);
    }
}

static void a_silent_server_misses_its_deadline(void **state)
{
    (void)state;
    pid_t far = start_and_open("file data.img", IMPATIENT);
    kill(far, SIGSTOP);
    EVENTUALLY(device_read(device, block, sizeof block, 0) == -ENOTCONN);
    assert_int_equal(device->ops->reconnect(device), -ETIMEDOUT);
    kill(far, SIGCONT);
    EVENTUALLY(device->ops->reconnect(device) == 0 && device_read(device, block, 512, 0) == 0);
}

static void a_late_write_holds_back_the_next_connection(void **state)
{
    (void)state;
    pid_t far = start_and_open(
        SCRIPTED "pread='head -c $3 /dev/zero' pwrite='cat >/dev/null; "
                 "until [ -e go ] || [ ! -e data.img ]; do sleep 0.05; done; touch landed'",
        IMPATIENT);
    assert_int_equal(device_write(device, block, sizeof block, 0), -ENOTCONN);
    assert_int_equal(device->ops->reconnect(device), -ETIMEDOUT);
    must("touch go");
    EVENTUALLY(device->ops->reconnect(device) == 0);
    assert_int_equal(access("landed", F_OK), 0);
    stop_tidily(far);
}

static void expect_refusal(const char *arguments, struct remote_setup setup, const char *cause)
{
    pid_t far = far_start(arguments);
    assert_true(try_open(setup) < 0);
    assert_contains(error.message, cause);
    stop_tidily(far);
}

static void unfit_exports_are_refused(void **state)
{
    const struct remote_setup whole = {0};
    (void)state;

    expect_refusal("-r file data.img", whole, "is read-only");
    expect_refusal("eval get_size='echo 1M' pread=: pwrite=:", whole, "offers no flush");
    expect_refusal(STRICT_4K, (struct remote_setup){.offset = 512}, "blocks of 4096 bytes");
    expect_refusal("file data.img", (struct remote_setup){.offset = MIB, .size = DISK_BYTES},
                   "holds only 8388608 bytes");
    expect_refusal("null", whole, "holds only 0 bytes");
    expect_refusal("null", (struct remote_setup){.uri = "nbd+unix:///?socket=none.sock"},
                   "No such file");
    expect_refusal("null", (struct remote_setup){.uri = "nbd+unix:///"}, "socket");

    pid_t far = far_start("-r file data.img");
    assert_int_equal(try_open((struct remote_setup){.read_only = true}), 0);
    end_process(far, SIGKILL);

    end_process(start_and_open("file data.img", PATIENT), SIGKILL);
    far_start(STRICT_4K);
    assert_int_equal(device->ops->reconnect(device), -EINVAL);
    assert_int_equal(device_flush(device), -ENOTCONN);
}

static void tls_works_from_any_directory(void **state)
{
    const struct remote_setup secure = {
        .uri = "nbds+unix://me@/?socket=far.sock&tls-psk-file=keys.psk"};
    (void)state;

    must("echo me:00112233445566778899aabbccddeeff > keys.psk; mkdir elsewhere");
    expect_refusal("file data.img", secure, "TLS");
    pid_t far = far_start("--tls=require --tls-psk=keys.psk file data.img");
    assert_true(try_open((struct remote_setup){0}) < 0);
    assert_int_equal(try_open(secure), 0);

    device->ops->rest(device);
    assert_int_equal(device_flush(device), -ENOTCONN);
    assert_int_equal(chdir("elsewhere"), 0);
    assert_int_equal(device->ops->reconnect(device), 0);
    fill_pattern(block, sizeof block, 1);
    assert_int_equal(device_write(device, block, sizeof block, MIB), 0);
    file_expect("../data.img", sizeof block, MIB, 1);

    end_process(far, SIGKILL);
    assert_int_equal(device_write(device, block, sizeof block, 0), -ENOTCONN); /* not SIGPIPE */
}

static void only_relative_paths_are_resolved(void **state)
{
    static const char *const cases[][2] = {
        {"nbd+unix:///a&socket=b?socket=s", "nbd+unix:///a&socket=b?socket=/x%20%26/s"},
        {"nbds://h/?tls-certificates=c;socket=%2Fs",
         "nbds://h/?tls-certificates=/x%20%26/c;socket=%2Fs"},
        {"nbd+unix:///?x-socket=s&socket=/s", "nbd+unix:///?x-socket=s&socket=/s"},
        {"nbd://h", "nbd://h"},
    };
    (void)state;

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        char *resolved = remote_uri_resolve(cases[i][0], "/x &");
        assert_string_equal(resolved, cases[i][1]);
        free(resolved);
    }
}

#define remote_test(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        remote_test(threads_agree_with_a_model),
        remote_test(many_requests_are_in_flight),
        remote_test(a_long_zero_is_sent_in_pieces),
        remote_test(a_discard_never_writes),
        remote_test(a_fast_punch_is_quick_or_refused),
        remote_test(a_region_is_kept_to),
        remote_test(extents_are_passed_on),
        remote_test(an_error_leaves_the_connection_up),
        remote_test(nothing_works_until_reconnect),
        remote_test(a_silent_server_misses_its_deadline),
        remote_test(a_late_write_holds_back_the_next_connection),
        remote_test(unfit_exports_are_refused),
        remote_test(tls_works_from_any_directory),
        cmocka_unit_test(only_relative_paths_are_resolved),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
