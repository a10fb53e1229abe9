#include "queue_rig.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/uio.h>

#include "../nbd/server.h"

#define DATA_BYTES (64 * MIB)

void ignore_message(void *context, enum dcd_log_level level, const char *message)
{
    (void)context, (void)level, (void)message;
}

uint64_t disk_number(struct dcd *disk, const char *path)
{
    char *json;
    assert_int_equal(dcd_status(disk, &json), 0);
    uint64_t number = json_number_at(json, path);
    free(json);
    return number;
}

int rig_setup(void **state)
{
    if (scratch_setup(state))
        return -1;
    must("ln -s $(mktemp -d /dev/shm/dcd-test-XXXXXX) memory && "
         "ln -s memory/data.img memory/cache.img .");
    file_create("memory/data.img", DATA_BYTES);
    file_create("memory/cache.img", 16 * MIB);
    return 0;
}

int rig_teardown(void **state)
{
    int status = run("rm -r \"$(readlink memory)\"")->status;
    return scratch_teardown(state) || status ? -1 : 0;
}

static struct dcd_options *options_of(const char *text)
{
    struct dcd_options *options = dcd_options_new();
    struct dcd_error error;
    char name[32];
    char value[256];
    dcd_options_on_log(options, ignore_message, NULL);
    for (int used; sscanf(text, " %31[^=]=%255s%n", name, value, &used) == 2; text += used)
        if (dcd_options_set(options, name, value, &error))
            fail_msg("%s", error.message);
    return options;
}

void rig_open(struct queue_rig *rig, unsigned ring_entries, const char *options)
{
    struct dcd_error error;
    *rig = (struct queue_rig){0};
    if (io_uring_queue_init(ring_entries, &rig->ring, 0))
        skip_because("io_uring is not available");
    struct dcd_options *parsed = options_of(options);
    if (dcd_open(parsed, &rig->disk, &error) || dcd_start(rig->disk, &error) ||
        dcd_queue_open(rig->disk, &rig->ring, RIG_DEPTH, &rig->queue, &error))
        fail_msg("%s", error.message);
    dcd_options_free(parsed);
}

int rig_try_closing(struct queue_rig *rig, struct dcd_error *error)
{
    dcd_queue_close(rig->queue);
    io_uring_queue_exit(&rig->ring);
    return dcd_close(rig->disk, error);
}

void rig_close(struct queue_rig *rig)
{
    struct dcd_error error;
    if (rig_try_closing(rig, &error))
        fail_msg("%s", error.message);
}

void rig_add(struct queue_rig *rig, dcd_task_fn *task, void *argument)
{
    assert_int_equal(dcd_queue_add(rig->queue, task, argument), 0);
}

static void count_durable_writes(struct queue_rig *rig)
{
    const struct io_uring_sq *queue = &rig->ring.sq;
    for (unsigned i = queue->sqe_head; i != queue->sqe_tail; i++) {
        const struct io_uring_sqe *entry = &queue->sqes[i & *queue->kring_mask];
        rig->durable_writes += entry->opcode == IORING_OP_WRITE && entry->rw_flags & RWF_DSYNC;
    }
}

void rig_run(struct queue_rig *rig, unsigned left)
{
    while (dcd_queue_run(rig->queue) > left) {
        count_durable_writes(rig);
        int result = io_uring_submit_and_wait(&rig->ring, 1);
        assert_true(result >= 0 || result == -EINTR || result == -EBUSY);
        for (struct io_uring_cqe *completion; io_uring_peek_cqe(&rig->ring, &completion) == 0;) {
            assert_true(completion->user_data & DCD_QUEUE_TAG);
            rig->transfers += completion->res > 0 && completion->res % SECTOR_BYTES == 0;
            dcd_queue_complete(rig->queue, completion->user_data, completion->res);
            io_uring_cqe_seen(&rig->ring, completion);
        }
    }
}
