/* The table itself. After a change, scripts/update-manuals.sh copies it into the manuals. */
#include "options/table.h"

#include <assert.h>
#include <errno.h>

#include "base/error.h"
#include "options/options.h"

#define AT(member) .field = offsetof(struct dcd_options, member)
#define PATH(member) AT(member), .kind = VALUE_PATH
#define CHOICE(member) AT(member), .kind = VALUE_CHOICE
#define NUMBER(member, what) AT(member), .kind = VALUE_NUMBER, .quantity = (what)
#define SIZE(member) NUMBER(member, QUANTITY_SIZE)
#define TIME(member) NUMBER(member, QUANTITY_TIME), .most = LONGEST_TIME
#define PERCENT(member) NUMBER(member, QUANTITY_PERCENT), .most = 100
#define PARTITION(member) NUMBER(member, QUANTITY_COUNT), .least = 1, .most = 256

#define LIVE true
#define RESTART false

/* A year. Deadlines are sums of times, which must stay far from overflow. */
#define LONGEST_TIME (SECOND * 3600 * 24 * 365)

static const struct option_row rows[] = {
    {{"data", "PATH|URI", NULL, "The data disk: a file, a block device or an NBD URI.", RESTART},
     PATH(data.path)},
    {{"data-offset", "SIZE", "0", "Where the data disk begins on its device.", RESTART},
     SIZE(data.offset),
     .multiple = SECTOR_BYTES},
    {{"data-size", "SIZE|auto", "auto",
      "The size of the data disk. With auto it reaches to the end of its device.", RESTART},
     SIZE(data.size),
     .least = 1},
    {{"data-partition", "NUMBER", NULL,
      "The MBR or GPT partition that is the data disk, in place of an offset and a size.", RESTART},
     PARTITION(data.partition)},
    {{"data-format", "auto|raw", "auto",
      "With auto, a virtual machine's image such as qcow2 is refused as a new data disk. With raw, "
      "any contents are served as they are.",
      RESTART},
     CHOICE(data_format)},
    {{"cache", "PATH|none", NULL,
      "The cache: a file or a block device. Without it, the cache is another region of the data "
      "disk's device. With none the data disk is served alone, so that a cache can be added later.",
      RESTART},
     PATH(cache.path)},
    {{"cache-offset", "SIZE", "0", "Where the cache begins on its device.", RESTART},
     SIZE(cache.offset),
     .multiple = SECTOR_BYTES},
    {{"cache-size", "SIZE|auto", "auto",
      "The size of the cache. With auto it reaches to the end of its device, and a new file gets "
      "1G.",
      RESTART},
     SIZE(cache.size),
     .least = SMALLEST_CACHE_BYTES},
    {{"cache-partition", "NUMBER", NULL,
      "The MBR or GPT partition that is the cache, in place of an offset and a size.", RESTART},
     PARTITION(cache.partition)},
    {{"mirror", "PATH|none", NULL,
      "A second copy of the log, as large as the cache: a file or a block device. With only an "
      "offset or a partition, it is a region of the data disk's device.",
      RESTART},
     PATH(mirror.path)},
    {{"mirror-offset", "SIZE", "0", "Where the mirror begins on its device.", RESTART},
     SIZE(mirror.offset),
     .multiple = SECTOR_BYTES},
    {{"mirror-partition", "NUMBER", NULL,
      "The MBR or GPT partition that is the mirror, in place of an offset.", RESTART},
     PARTITION(mirror.partition)},
    {{"mirror-lag", "TIME|auto", "auto",
      "How far the mirror may fall behind, which is what losing the cache can cost. With 0 a flush "
      "waits for both copies. With auto it is 1s if only the mirror rotates, and otherwise 0.",
      RESTART},
     TIME(settings.mirror_lag)},
    {{"degraded", "true|false", "false",
      "Start although one copy of a mirrored log is missing. That copy is then out of date.",
      RESTART},
     AT(degraded),
     .kind = VALUE_BOOLEAN},
    {{"create", "true|false", "false",
      "Format the cache if it is missing or blank. For trials only: if a real cache goes missing, "
      "an empty one would serve stale data.",
      RESTART},
     AT(create),
     .kind = VALUE_BOOLEAN},
    {{"read-only", "true|false", "false",
      "Serve the data disk with its dirty data laid over it, and write to neither device. Both may "
      "be unwritable.",
      RESTART},
     AT(read_only),
     .kind = VALUE_BOOLEAN},
    {{"other-disk", "warn|refuse", "warn",
      "What a start does if the cache has nothing dirty but last served another disk, or if the "
      "disk was left with another cache. Dirty data for another disk is always refused.",
      RESTART},
     CHOICE(other_disk)},

    {{"mode", "writeback|writethrough", "writeback",
      "With writethrough every write also goes to the data disk, so once nothing is dirty, losing "
      "the cache loses nothing.",
      LIVE},
     CHOICE(settings.mode)},
    {{"flush", "durable|ordered|always", "durable",
      "With ordered, flushes return at once and only keep writes in order: a power cut loses the "
      "last moments, but a journalling file system stays consistent. With always, a write is "
      "answered only once it is durable, so the disk declares no volatile cache and needs no "
      "flushes.",
      RESTART},
     CHOICE(settings.flush)},
    {{"commit-interval", "TIME", "200ms",
      "The longest that an unflushed write waits in memory before it is made durable.", LIVE},
     TIME(settings.commit_interval)},
    {{"on-exit", "drain|keep", "drain",
      "What a normal stop does: drain completes the data disk, and keep leaves the cache as it is, "
      "for a quick stop and a warm start.",
      LIVE},
     CHOICE(settings.on_exit)},
    {{"stall-timeout", "TIME", "30s",
      "How long a request waits for space, or for a remote disk, with no progress before it fails.",
      LIVE},
     TIME(settings.stall_timeout),
     .least = MILLISECOND},

    {{"policy", "lru|lst|stf|stack|fifo|lifo|least-valid|wow", "wow",
      "Chooses which dirty data moves to the data disk next.", LIVE},
     CHOICE(settings.policy)},
    {{"hot-size", "SIZE|auto", "auto",
      "How much recently written data the stack policy spares. With auto it follows the workload.",
      LIVE},
     SIZE(settings.hot_size)},
    {{"track-size", "SIZE|auto", "auto",
      "The stretch of the data disk that is destaged as a group. With auto it comes from the "
      "device's hints, or is about 1.5M.",
      RESTART},
     SIZE(settings.track_size),
     .least = BLOCK_BYTES,
     .most = GIB,
     .multiple = BLOCK_BYTES},
    {{"high-water", "PERCENT", "80%",
      "Destaging starts at this share of the dirty limit, however busy the disk is.", LIVE},
     PERCENT(settings.high_water)},
    {{"low-water", "PERCENT", "60%",
      "Destaging that started at high-water stops at this share of the dirty limit.", LIVE},
     PERCENT(settings.low_water)},
    {{"dirty-limit", "SIZE|auto", "auto",
      "The most dirty data. With auto it is as much as the cache can hold.", RESTART},
     SIZE(settings.dirty_limit),
     .least = 32 * KIB},
    {{"idle", "TIME|auto|off", "auto",
      "Destage once no request has come for this long. With auto the time shrinks from 1s to 1ms "
      "as the cache fills.",
      LIVE},
     TIME(settings.idle)},
    {{"max-dirty-age", "TIME|off", "1h",
      "Dirty data older than this is destaged, however busy the disk is.", LIVE},
     TIME(settings.max_dirty_age)},
    {{"bypass", "SIZE|off", "256K",
      "Writes of this size or more, and long sequential streams, go straight to the data disk, "
      "unless commits to a flash cache would keep waiting for them.",
      LIVE},
     SIZE(settings.bypass),
     .least = SECTOR_BYTES},
    {{"read-cache", "auto|on|off", "auto",
      "Keep copies of data that is read repeatedly. With auto it is on unless the cache rotates.",
      LIVE},
     CHOICE(settings.read_cache)},

    {{"cache-kind", "auto|ssd|hdd", "auto",
      "Whether the cache rotates. With auto a few scattered reads are timed at the start.",
      RESTART},
     CHOICE(settings.cache_kind)},
    {{"destage-buffer", "SIZE", "32M", "The memory in which data is staged for the data disk.",
      RESTART},
     SIZE(settings.destage_buffer),
     .least = 64 * KIB,
     .most = 4 * GIB},
    {{"segment-size", "SIZE|auto", "auto",
      "The log's unit of space, fixed when the cache is formatted. With auto it follows the "
      "cache's size.",
      RESTART},
     SIZE(settings.segment_size),
     .least = 32 * KIB,
     .most = 4 * MIB,
     .power_of_two = true},
    {{"log-gap", "SIZE|auto|off", "auto",
      "Space skipped before each commit, so that a rotating cache need not wait a rotation. With "
      "auto it is found by measurement.",
      RESTART},
     SIZE(settings.log_gap),
     .most = 4 * MIB,
     .multiple = BLOCK_BYTES},
    {{"io", "auto|uring|sync", "auto",
      "How devices are reached: io_uring or plain calls. With auto, io_uring where it is allowed "
      "and quicker.",
      RESTART},
     CHOICE(io)},

    {{"transport", "nbd|ublk|auto", "nbd",
      "How dcdctl attach joins the server to the kernel. ublk is quicker, and needs Linux 6.12. "
      "With "
      "auto it is ublk where the kernel can recover such a device, and otherwise nbd.",
      RESTART},
     CHOICE(transport)},
    {{"handover", "PATH", NULL,
      "The folder through which a server leaves its unwritten data to the next. dcdctl attach "
      "makes it and gives this option.",
      RESTART},
     PATH(handover)},
    {{"control", "PATH", NULL,
      "A Unix socket to make, for the commands of dcdctl that act on a running disk.", RESTART},
     PATH(control)},
    {{"config", "PATH", NULL,
      "A file of these options, one on each line. The command line overrides it.", RESTART},
     PATH(config)},
};

static_assert(COUNT_OF(rows) <= 64, "each row has a bit in a 64-bit set");

const char *policy_name(enum policy_kind kind)
{
    static const char *const names[POLICY_COUNT] = {
        [POLICY_LRU] = "lru",
        [POLICY_LST] = "lst",
        [POLICY_STF] = "stf",
        [POLICY_STACK] = "stack",
        [POLICY_FIFO] = "fifo",
        [POLICY_LIFO] = "lifo",
        [POLICY_LEAST_VALID] = "least-valid",
        [POLICY_WOW] = "wow",
    };
    assert(kind < POLICY_COUNT);
    return names[kind];
}

const struct option_info *option_at(size_t index)
{
    return index < COUNT_OF(rows) ? &rows[index].info : NULL;
}

const struct option_info *option_named(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(rows); i++)
        if (same_word(rows[i].info.name, name))
            return &rows[i].info;
    return NULL;
}

uint64_t row_bit(const struct option_row *row)
{
    return UINT64_C(1) << (row - rows);
}

bool row_is_setting(const struct option_row *row)
{
    size_t start = offsetof(struct dcd_options, settings);
    return row->field >= start && row->field < start + sizeof(struct settings);
}

int row_find(const char *name, const struct option_row **row, struct dcd_error *error)
{
    *row = row_of(option_named(name));
    if (*row)
        return 0;
    struct suggestion suggestion = {.typed = name};
    for (size_t i = 0; i < COUNT_OF(rows); i++)
        suggestion_consider(&suggestion, rows[i].info.name);
    if (suggestion.nearest)
        return FAIL(error, -EINVAL, "unknown option '%s'; did you mean '%s'?", name,
                    suggestion.nearest);
    return FAIL(error, -EINVAL, "unknown option '%.80s'; `dcdctl options --help` lists the options",
                name);
}
