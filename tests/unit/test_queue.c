/* A queue of tasks: what they share, and what happens when a device stalls or fails. */
#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include "../nbd/far_disk.h"
#include "../nbd/server.h"
#include "api/disk.h"
#include "queue_rig.h"

#define SPACING (320 * KIB)
#define RING_ENTRIES 256
#define UNFINISHED 1
/* More than a device's helpers, and than a loop device's queue and the kernel's workers. */
#define STALLED (RIG_DEPTH - 4)
#define KEEP_DIRTY HOLD_DIRTY " on-exit=keep "

struct request {
    int result;
    _Alignas(BLOCK_BYTES) uint8_t block[BLOCK_BYTES];
};

static struct queue_rig rig;
static struct request requests[RIG_MOST_TASKS];

/* Each request has a block of the disk to itself, beyond what is read at the start. */
static uint64_t offset_of(const struct request *request)
{
    return (uint64_t)(request - requests) * SPACING + 4 * MIB;
}

static void commit_block(void *argument)
{
    struct request *request = argument;
    fill_pattern(request->block, BLOCK_BYTES, offset_of(request));
    request->result = dcd_write(rig.disk, request->block, BLOCK_BYTES, offset_of(request), DCD_FUA);
}

static void write_block(void *argument)
{
    struct request *request = argument;
    request->result = dcd_write(rig.disk, request->block, BLOCK_BYTES, offset_of(request), 0);
}

static void flush(void *argument)
{
    struct request *request = argument;
    request->result = dcd_flush(rig.disk);
}

static void read_block(void *argument)
{
    struct request *request = argument;
    memset(request->block, 1, BLOCK_BYTES);
    request->result = dcd_read(rig.disk, request->block, BLOCK_BYTES, offset_of(request));
}

static void add(dcd_task_fn *task, unsigned first, unsigned end)
{
    for (unsigned i = first; i < end; i++) {
        requests[i].result = UNFINISHED;
        rig_add(&rig, task, &requests[i]);
    }
}

static void expect(int result, unsigned first, unsigned end)
{
    for (unsigned i = first; i < end; i++)
        assert_int_equal(requests[i].result, result);
}

static void expect_committed_blocks(unsigned first, unsigned end)
{
    uint8_t wanted[BLOCK_BYTES];
    expect(0, first, end);
    for (unsigned i = first; i < end; i++) {
        fill_pattern(wanted, BLOCK_BYTES, offset_of(&requests[i]));
        assert_memory_equal(requests[i].block, wanted, BLOCK_BYTES);
    }
}

/* Gives the number of commits meanwhile. */
static uint64_t serve(dcd_task_fn *task, unsigned count)
{
    uint64_t before = disk_number(rig.disk, "log.commits");
    add(task, 0, count);
    rig_run(&rig, 0);
    expect(0, 0, count);
    return disk_number(rig.disk, "log.commits") - before;
}

static void writes_that_come_together_share_a_commit(void **state)
{
    (void)state;
    rig_open(&rig, RING_ENTRIES, RIG_FILES HOLD_DIRTY);
    assert_int_equal(serve(commit_block, RIG_DEPTH), 1);
    rig_close(&rig);
}

static void a_commit_begins_ahead_of_a_likely_flush(void **state)
{
    (void)state;
    rig_open(&rig, RING_ENTRIES, RIG_FILES HOLD_DIRTY " commit-interval=1h");
    assert_int_equal(serve(commit_block, 1), 1); /* so it knows how long one takes */
    assert_int_equal(serve(write_block, 3), 0);
    assert_int_equal(serve(flush, 1), 1);
    assert_int_equal(serve(write_block, 3), 1);
    assert_int_equal(serve(flush, 1), 0);

    /* When no more flushes come, it stops. */
    for (int rounds = 0; serve(write_block, 1) > 0; rounds++)
        assert_true(rounds < 200);
    for (int rounds = 0; rounds < 10; rounds++)
        assert_int_equal(serve(write_block, 1), 0);
    rig_close(&rig);
}

static void run_on_data_disk(void *batch)
{
    (void)device_run(rig.disk->platform.setup.data, batch);
}

/* Gives how many durable writes the kernel was asked for. */
static unsigned run_batch(size_t writes, bool then_flush)
{
    struct io_request each[] = {{IO_WRITE, 8 * MIB, BLOCK_BYTES, requests[0].block, 0},
                                {IO_WRITE, 9 * MIB, BLOCK_BYTES, requests[1].block, 0}};
    struct io_batch batch = {.requests = each, .count = writes, .then_flush = then_flush};
    rig.durable_writes = 0;
    rig_add(&rig, run_on_data_disk, &batch);
    rig_run(&rig, 0);
    assert_int_equal(io_batch_result(&batch), 0);
    return rig.durable_writes;
}

static void a_durable_write_stands_only_for_a_flush_of_itself(void **state)
{
    (void)state;
    must("ln -s %s data.loop", loop_attach("data.img"));
    rig_open(&rig, RING_ENTRIES, RIG_CACHE "data=data.loop");
    assert_int_equal(run_batch(1, true), 1);
    assert_int_equal(run_batch(2, true), 0);
    assert_int_equal(run_batch(1, true), 1);

    assert_int_equal(run_batch(1, false), 0);
    assert_int_equal(run_batch(1, true), 0);
    assert_int_equal(run_batch(1, true), 1);

    struct device *data = rig.disk->platform.setup.data;
    assert_int_equal(device_write(data, requests[0].block, BLOCK_BYTES, 8 * MIB), 0);
    assert_int_equal(run_batch(1, true), 0);
    rig_close(&rig);

    /* On one disk, flushes must take turns. */
    rig_open(&rig, RING_ENTRIES, RIG_ONE_DEVICE);
    assert_int_equal(run_batch(0, true), 0);
    assert_int_equal(run_batch(1, true), 0);
    rig_close(&rig);
}

static void reads_are_in_the_ring_at_once(void **state)
{
    (void)state;
    must("ln -s %s data.loop", loop_attach("data.img"));
    rig_open(&rig, RING_ENTRIES, RIG_CACHE "data=data.loop");
    add(read_block, 0, RIG_DEPTH);
    assert_int_equal(dcd_queue_run(rig.queue), RIG_DEPTH);
    assert_true(io_uring_sq_ready(&rig.ring) >= RIG_DEPTH);
    rig_run(&rig, 0);
    expect(0, 0, RIG_DEPTH);
    assert_int_equal(rig.transfers, RIG_DEPTH);
    rig_close(&rig);
}

static void misuse_is_refused(void **state)
{
    (void)state;
    struct dcd_queue *queue;
    struct dcd_error error;
    rig_open(&rig, RING_ENTRIES, RIG_FILES);
    assert_int_equal(dcd_queue_open(rig.disk, &rig.ring, 0, &queue, &error), -EINVAL);
    assert_int_equal(dcd_queue_open(rig.disk, &rig.ring, DCD_MAX_QUEUE_DEPTH + 1, &queue, NULL),
                     -EINVAL);
    dcd_queue_close(queue);

    for (int lap = 0; lap < 2; lap++) {
        add(read_block, 0, RIG_DEPTH);
        assert_int_equal(dcd_queue_add(rig.queue, read_block, requests), -EBUSY);
        rig_run(&rig, 0);
    }
    rig_close(&rig);
}

static void a_lack_of_descriptors_is_explained(void **state)
{
    (void)state;
    struct dcd_queue *queue;
    struct dcd_error error;
    struct rlimit limit;
    rig_open(&rig, RING_ENTRIES, RIG_FILES);
    assert_int_equal(getrlimit(RLIMIT_NOFILE, &limit), 0);
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, limit.rlim_max}), 0);
    int result = dcd_queue_open(rig.disk, &rig.ring, 1, &queue, &error);
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &limit), 0);
    assert_int_equal(result, -EMFILE);
    assert_contains(error.message, "open files");
    rig_close(&rig);
}

static void a_ring_outlives_its_queue(void **state)
{
    (void)state;
    rig_open(&rig, RING_ENTRIES, RIG_FILES "io=uring");
    for (int lap = 0; lap < 3; lap++) {
        add(commit_block, 0, RIG_DEPTH);
        rig_run(&rig, 0);
        expect(0, 0, RIG_DEPTH);
        dcd_queue_close(rig.queue);
        assert_int_equal(dcd_queue_open(rig.disk, &rig.ring, RIG_DEPTH, &rig.queue, NULL), 0);
    }
    rig_close(&rig);
}

/* The cache is opened twice, so that hits come from the device and not from the log's buffer. */
static void expect_service_while_stalled(pid_t disk_server, const char *options)
{
    rig_open(&rig, RING_ENTRIES, options);
    add(commit_block, STALLED, RIG_DEPTH);
    rig_run(&rig, 0);
    rig_close(&rig);

    rig_open(&rig, RING_ENTRIES, options);
    assert_int_equal(kill(disk_server, SIGSTOP), 0);
    EVENTUALLY(run("grep -L '^State:.T' /proc/%d/task/*/status", disk_server)->out[0] == '\0');
    add(read_block, 0, RIG_DEPTH);
    rig_run(&rig, STALLED);
    expect_committed_blocks(STALLED, RIG_DEPTH);
    add(commit_block, STALLED, RIG_DEPTH);
    rig_run(&rig, STALLED);
    expect(0, STALLED, RIG_DEPTH);
    expect(UNFINISHED, 0, STALLED);

    assert_int_equal(kill(disk_server, SIGCONT), 0);
    rig_run(&rig, 0);
    expect(0, 0, STALLED);
    rig_close(&rig);
}

static void a_stalled_remote_disk_holds_up_no_hit_or_commit(void **state)
{
    (void)state;
    expect_service_while_stalled(far_start("file data.img"), RIG_CACHE KEEP_DIRTY "data=" FAR_URI);
}

/* Shows the far disk as slow/disk. */
static pid_t mount_far_disk(void)
{
    need_program("nbdfuse");
    must("mkdir slow");
    pid_t far = far_start("file data.img");
    pid_t fuse = spawn("fuse.log", "nbdfuse -P fuse.pid slow/disk --unix far.sock");
    EVENTUALLY(!is_running(fuse) || access("fuse.pid", F_OK) == 0);
    if (!is_running(fuse))
        skip_because("FUSE cannot be used here");
    return far;
}

static void a_stalled_file_holds_up_no_hit_or_commit(void **state)
{
    (void)state;
    expect_service_while_stalled(mount_far_disk(), RIG_CACHE KEEP_DIRTY "data=slow/disk");
}

/* The kernel passes to its workers what a full device cannot take, and all writes to tmpfs. */
static void a_stalled_block_device_holds_up_no_hit_or_commit(void **state)
{
    (void)state;
    pid_t far = mount_far_disk();
    must("ln -s %s data.loop", loop_attach("--direct-io=on slow/disk"));
    expect_service_while_stalled(far, RIG_CACHE KEEP_DIRTY "data=data.loop io=uring");
}

static void trim_block(void *argument)
{
    struct request *request = argument;
    request->result = dcd_trim(rig.disk, SPACING, offset_of(request), 0);
}

#define HOLDS_TRIMS                                                                                \
    "--threads=64 eval get_size='stat -Lc %s data.img' thread_model='echo parallel' flush=: "      \
    "pread='head -c $3 /dev/zero' pwrite='cat >/dev/null' "                                        \
    "trim='until [ -e go ]; do sleep 0.1; done'"

static void a_flush_does_not_queue_behind_slow_trims(void **state)
{
    (void)state;
    const unsigned trims = 20; /* more than there are helpers */
    far_start(HOLDS_TRIMS);
    rig_open(&rig, RING_ENTRIES, RIG_CACHE "data=" FAR_URI);
    add(trim_block, 0, trims);
    assert_int_equal(dcd_queue_run(rig.queue), trims);

    struct io_batch only_flush = {.then_flush = true, .flush_result = UNFINISHED};
    rig_add(&rig, run_on_data_disk, &only_flush);
    rig_run(&rig, trims);
    assert_int_equal(only_flush.flush_result, 0);
    expect(UNFINISHED, 0, trims);

    must("touch go");
    rig_run(&rig, 0);
    expect(0, 0, trims);
    rig_close(&rig);
}

static void reads_give_up_on_a_lost_disk_and_find_it_again(void **state)
{
    (void)state;
    pid_t far = far_start("file data.img");
    rig_open(&rig, RING_ENTRIES, RIG_CACHE HOLD_DIRTY " stall-timeout=500ms data=" FAR_URI);
    end_process(far, SIGKILL);
    add(read_block, 0, STALLED);
    add(commit_block, STALLED, RIG_DEPTH);
    rig_run(&rig, STALLED);
    expect(0, STALLED, RIG_DEPTH);
    rig_run(&rig, 0);
    expect(-EIO, 0, STALLED);

    assert_int_equal(dcd_set(rig.disk, "stall-timeout", "100s", NULL), 0);
    add(read_block, 0, STALLED);
    assert_int_equal(dcd_queue_run(rig.queue), STALLED);
    far_start("file data.img");
    rig_run(&rig, 0);
    expect(0, 0, STALLED);
    rig_close(&rig);
}

static void a_short_read_fails_only_its_own_request(void **state)
{
    (void)state;
    must("ln -s %s data.loop", loop_attach("data.img"));
    rig_open(&rig, RING_ENTRIES, RIG_CACHE "data=data.loop");
    assert_int_equal(truncate("data.img", (off_t)(offset_of(&requests[10]) + SECTOR_BYTES)), 0);
    must("losetup --set-capacity $(readlink data.loop)");
    add(read_block, 0, RIG_DEPTH);
    rig_run(&rig, 0);
    expect(0, 0, 10);
    expect(-EIO, 10, RIG_DEPTH);
    rig_close(&rig);
}

static void a_failed_commit_is_rescued(void **state)
{
    (void)state;
    must("ln -s %s cache.loop", loop_attach("cache.img"));
    rig_open(&rig, RING_ENTRIES, "data=data.img cache=cache.loop create=true " HOLD_DIRTY);
    must("truncate -s 4K cache.img && losetup --set-capacity $(readlink cache.loop)");
    add(commit_block, 0, RIG_DEPTH);
    rig_run(&rig, 0);
    expect(0, 0, RIG_DEPTH);
    for (const struct request *request = requests; request < requests + RIG_DEPTH; request++)
        file_expect("data.img", BLOCK_BYTES, offset_of(request), offset_of(request));
    add(read_block, 0, RIG_DEPTH);
    rig_run(&rig, 0);
    expect_committed_blocks(0, RIG_DEPTH);
    struct dcd_error error;
    assert_int_equal(rig_try_closing(&rig, &error), -EIO);
    assert_contains(error.message, "all that it held was destaged");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        rig_test(writes_that_come_together_share_a_commit),
        rig_test(a_commit_begins_ahead_of_a_likely_flush),
        rig_test(a_durable_write_stands_only_for_a_flush_of_itself),
        rig_test(reads_are_in_the_ring_at_once),
        rig_test(misuse_is_refused),
        rig_test(a_lack_of_descriptors_is_explained),
        rig_test(a_ring_outlives_its_queue),
        rig_test(a_stalled_remote_disk_holds_up_no_hit_or_commit),
        rig_test(a_stalled_file_holds_up_no_hit_or_commit),
        rig_test(a_stalled_block_device_holds_up_no_hit_or_commit),
        rig_test(a_flush_does_not_queue_behind_slow_trims),
        rig_test(reads_give_up_on_a_lost_disk_and_find_it_again),
        rig_test(a_short_read_fails_only_its_own_request),
        rig_test(a_failed_commit_is_rescued),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
