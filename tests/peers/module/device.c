/* The block devices, which answer each request when its time has come. They are never removed. */
#include <linux/hrtimer.h>
#include <linux/module.h>

#include "modeldisk.h"

static char *disks = "";
module_param(disks, charp, 0444);

struct kind {
    const char *name;
    blk_features_t features;
    unsigned queue_depth, queue_flags;
    u64 bytes_per_us, read_ns, write_ns, flush_ns; /* of flash */
};

/* The SATA disks have a volatile cache and, as under Linux, no FUA. */
static const struct kind KINDS[] = {
    {.name = "hdd", .features = BLK_FEAT_WRITE_CACHE | BLK_FEAT_ROTATIONAL, .queue_depth = 32},
    {.name = "ssd",
     .features = BLK_FEAT_WRITE_CACHE,
     .queue_depth = 32,
     .bytes_per_us = 500,
     .read_ns = 100 * US,
     .flush_ns = 500 * US},
    {.name = "nvme",
     .queue_depth = 256,
     .queue_flags = BLK_MQ_F_NO_SCHED_BY_DEFAULT,
     .bytes_per_us = 2000,
     .read_ns = 80 * US,
     .write_ns = 15 * US},
};

struct disk {
    const struct kind *kind;
    struct blk_mq_tag_set tags;
    struct xarray pages;
    spinlock_t lock;
    struct hrtimer timer;
    struct list_head replies;
    struct spindle spindle;
    u64 flash_free_at;
};

static bool rotates(const struct disk *disk)
{
    return disk->kind->features & BLK_FEAT_ROTATIONAL;
}

/* Transfers take turns, and latencies overlap. */
static void flash_submit(struct disk *disk, struct job *job, bool flush)
{
    const struct kind *kind = disk->kind;
    u64 latency = flush ? kind->flush_ns : job->write ? kind->write_ns : kind->read_ns;

    disk->flash_free_at =
        max(disk->flash_free_at, job->arrived) + job->bytes * US / kind->bytes_per_us;
    reply_at(&disk->replies, job, disk->flash_free_at + latency);
}

/* Ends what is due, and sets the timer. */
static void advance(struct disk *disk)
{
    u64 time = ktime_get_ns();
    u64 next = rotates(disk) ? spindle_advance(&disk->spindle, time) : U64_MAX;
    struct job *job, *later;

    list_for_each_entry_safe (job, later, &disk->replies, link) {
        if (job->due > time) {
            next = min(next, job->due);
            continue;
        }
        list_del(&job->link);
        blk_mq_complete_request(job->request);
    }
    if (next != U64_MAX)
        hrtimer_start(&disk->timer, next, HRTIMER_MODE_ABS);
}

static enum hrtimer_restart on_timer(struct hrtimer *timer)
{
    struct disk *disk = container_of(timer, struct disk, timer);

    guard(spinlock_irqsave)(&disk->lock);
    advance(disk);
    return HRTIMER_NORESTART;
}

static blk_status_t on_request(struct blk_mq_hw_ctx *queue, const struct blk_mq_queue_data *data)
{
    struct disk *disk = queue->queue->queuedata;
    struct request *request = data->rq;
    struct job *job = blk_mq_rq_to_pdu(request);
    bool flush = req_op(request) == REQ_OP_FLUSH;

    blk_mq_start_request(request);
    if (!flush && contents_transfer(&disk->pages, request))
        return BLK_STS_IOERR;

    guard(spinlock_irqsave)(&disk->lock);
    *job = (struct job){.request = request,
                        .write = req_op(request) == REQ_OP_WRITE,
                        .offset = flush ? 0 : blk_rq_pos(request) << SECTOR_SHIFT,
                        .bytes = blk_rq_bytes(request),
                        .arrived = ktime_get_ns()};
    if (rotates(disk))
        spindle_submit(&disk->spindle, job, flush);
    else
        flash_submit(disk, job, flush);
    advance(disk);
    return BLK_STS_OK;
}

static void on_complete(struct request *request)
{
    blk_mq_end_request(request, BLK_STS_OK);
}

static int publish(struct disk *disk, int number, u64 size)
{
    static const struct blk_mq_ops queue_ops = {.queue_rq = on_request, .complete = on_complete};
    static const struct block_device_operations disk_ops = {.owner = THIS_MODULE};
    struct queue_limits limits = {
        .max_hw_sectors = 2560, .max_segments = 320, .features = disk->kind->features};
    struct gendisk *gendisk;
    int error;

    disk->tags = (struct blk_mq_tag_set){.ops = &queue_ops,
                                         .nr_hw_queues = 1,
                                         .queue_depth = disk->kind->queue_depth,
                                         .numa_node = NUMA_NO_NODE,
                                         .cmd_size = sizeof(struct job),
                                         .flags = BLK_MQ_F_SHOULD_MERGE | disk->kind->queue_flags};
    error = blk_mq_alloc_tag_set(&disk->tags);
    if (error)
        return error;
    gendisk = blk_mq_alloc_disk(&disk->tags, &limits, disk);
    if (IS_ERR(gendisk))
        return PTR_ERR(gendisk);
    gendisk->fops = &disk_ops;
    sprintf(gendisk->disk_name, "model%d", number);
    set_capacity(gendisk, size >> SECTOR_SHIFT);
    return add_disk(gendisk);
}

static int create(int number, const struct kind *kind, u64 size)
{
    struct disk *disk = kzalloc(sizeof *disk, GFP_KERNEL);
    int error;

    if (!disk)
        return -ENOMEM;
    disk->kind = kind;
    xa_init(&disk->pages);
    spin_lock_init(&disk->lock);
    INIT_LIST_HEAD(&disk->replies);
    hrtimer_init(&disk->timer, CLOCK_MONOTONIC, HRTIMER_MODE_ABS);
    disk->timer.function = on_timer;
    error = spindle_init(&disk->spindle, size, &disk->replies);
    return error ? error : publish(disk, number, size);
}

static int create_as_described(int number, const char *description)
{
    char name[8];
    u64 mib;

    if (sscanf(description, "%7[^:]:%llu", name, &mib) != 2)
        return -EINVAL;
    for (size_t i = 0; i < ARRAY_SIZE(KINDS); i++)
        if (!strcmp(name, KINDS[i].name))
            return create(number, &KINDS[i], mib << 20);
    return -EINVAL;
}

static int __init modeldisk_init(void)
{
    char *rest = disks, *description;
    int number = 0, error = 0;

    while (!error && (description = strsep(&rest, ",")))
        error = create_as_described(number++, description);
    return error;
}

module_init(modeldisk_init);
MODULE_DESCRIPTION("Modelled disks");
MODULE_LICENSE("Dual MIT/GPL");
