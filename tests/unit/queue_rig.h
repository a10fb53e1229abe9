/* A disk in the scratch folder, and the loop of a server that runs a queue on it. */
#ifndef DCD_TESTS_QUEUE_RIG_H
#define DCD_TESTS_QUEUE_RIG_H

#include <liburing.h>

#include "../nbd/scratch.h"
#include "dcd.h"

#define RIG_MOST_TASKS 168U
/* A fiber is dear under a sanitizer. */
#define RIG_DEPTH (is_sanitized() ? 24U : RIG_MOST_TASKS)
#define RIG_CACHE "cache=cache.img cache-size=16M create=true "
#define RIG_FILES "data=data.img " RIG_CACHE
#define RIG_ONE_DEVICE "data=data.loop data-size=32M cache-offset=32M cache-size=16M create=true "

struct queue_rig {
    struct dcd *disk;
    struct io_uring ring;
    struct dcd_queue *queue;
    unsigned durable_writes; /* entries with RWF_DSYNC */
    unsigned transfers;      /* completions that told of whole sectors */
};

/* As scratch_test, with data.img and cache.img as links to empty files in tmpfs. */
int rig_setup(void **state);
int rig_teardown(void **state);
#define rig_test(test) cmocka_unit_test_setup_teardown(test, rig_setup, rig_teardown)

/* Takes options with spaces between them. Skips the test where io_uring is denied. */
void rig_open(struct queue_rig *rig, unsigned ring_entries, const char *options);
int rig_try_closing(struct queue_rig *rig, struct dcd_error *error);
void rig_close(struct queue_rig *rig);

void rig_add(struct queue_rig *rig, dcd_task_fn *task, void *argument);
/* Serves until no more than `left` tasks have not ended. */
void rig_run(struct queue_rig *rig, unsigned left);

/* A number from the status. Dots in the path separate nested keys. */
uint64_t disk_number(struct dcd *disk, const char *path);
dcd_log_fn ignore_message;

#endif
