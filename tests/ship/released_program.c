/*
 * Uses every function, flag and type of the released dcd.h, and nothing newer. test_released.sh
 * builds it against that release, and runs it with this one. It needs an 8 MiB data.img.
 */
#include <dcd.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define DISK_BYTES (UINT64_C(8) << 20)
#define BLOCK UINT64_C(4096)
#define REQUIRE(condition) require(condition, #condition)

static struct dcd_error error;
static unsigned progress_calls, damage_calls;

static void require(int holds, const char *condition)
{
    if (holds)
        return;
    (void)fprintf(stderr, "not true: %s\nthe last error: %s\n", condition, error.message);
    exit(EXIT_FAILURE);
}

static void on_log(void *context, enum dcd_log_level level, const char *message)
{
    REQUIRE(context == &error && message[0]);
    REQUIRE(level == DCD_LOG_ERROR || level == DCD_LOG_WARNING || level == DCD_LOG_INFO);
}

static int on_progress(void *context, uint64_t done, uint64_t total)
{
    ++*(unsigned *)context;
    REQUIRE(done <= total);
    return 0;
}

static void on_damage(void *context, uint64_t offset, uint64_t bytes, const char *cause)
{
    (void)offset, (void)bytes, (void)cause;
    ++*(unsigned *)context;
}

static struct dcd_options *make_options(void)
{
    static const char *const settings[][2] = {
        {"data", "data.img"}, {"cache", "cache.img"}, {"cache-size", "16M"}, {"idle", "off"}};
    struct dcd_options *options = dcd_options_new();
    REQUIRE(options != NULL);
    for (size_t i = 0; i < sizeof settings / sizeof settings[0]; i++)
        REQUIRE(dcd_options_set(options, settings[i][0], settings[i][1], &error) == 0);
    REQUIRE(dcd_options_set(options, "no-such-option", "1", &error) == -EINVAL);
    REQUIRE(memchr(error.message, '\0', DCD_ERROR_BYTES) != NULL);
    dcd_options_on_log(options, on_log, &error);
    dcd_options_on_progress(options, on_progress, &progress_calls);
    dcd_options_on_damage(options, on_damage, &damage_calls);
    return options;
}

static void expect_block(struct dcd *disk, uint64_t number, int value)
{
    char wanted[BLOCK];
    char found[BLOCK];
    memset(wanted, value, BLOCK);
    REQUIRE(dcd_read(disk, found, BLOCK, number * BLOCK) == 0);
    REQUIRE(memcmp(found, wanted, BLOCK) == 0);
}

static void make_requests(struct dcd *disk)
{
    char blocks[4 * BLOCK];
    uint64_t length = 0;
    unsigned kind = 0;

    memset(blocks, 'x', sizeof blocks);
    REQUIRE(dcd_size(disk) == DISK_BYTES && dcd_sector_size(disk) == 512);
    REQUIRE(dcd_write(disk, blocks, sizeof blocks, 100 * BLOCK, DCD_FUA) == 0);
    REQUIRE(dcd_write(disk, blocks, BLOCK, DISK_BYTES, 0) < 0);
    REQUIRE(dcd_zero(disk, BLOCK, 101 * BLOCK, DCD_MAY_TRIM) == 0);
    int fast = dcd_zero(disk, BLOCK, 102 * BLOCK, DCD_MAY_TRIM | DCD_FAST_ZERO);
    REQUIRE(fast == 0 || fast == -ENOTSUP);
    REQUIRE(dcd_trim(disk, BLOCK, 103 * BLOCK, DCD_FUA) == 0);
    REQUIRE(dcd_prefetch(disk, DISK_BYTES % DCD_MAX_REQUEST_BYTES, 0) == 0);
    REQUIRE(dcd_flush(disk) == 0);
    REQUIRE(dcd_extent(disk, BLOCK, 100 * BLOCK, &length, &kind) == 0);
    REQUIRE(length > 0 && !(kind & (DCD_EXTENT_HOLE | DCD_EXTENT_ZERO)));
    expect_block(disk, 100, 'x');
    expect_block(disk, 101, 0);
}

static struct dcd *start(const struct dcd_options *options)
{
    struct dcd *disk = NULL;
    REQUIRE(dcd_open(options, &disk, &error) == 0);
    REQUIRE(dcd_start(disk, &error) == 0);
    return disk;
}

static void expect_key(char *json, const char *key)
{
    REQUIRE(strstr(json, key) != NULL);
    free(json);
}

int main(void)
{
    struct dcd_options *options = make_options();
    char *json = NULL;

    REQUIRE(dcd_version()[0] != '\0');
    REQUIRE(dcd_mark_io_flusher(&error) <= 0);
    REQUIRE(dcd_format(options, DCD_FORCE | DCD_DISCARD_DIRTY, &error) == 0 && progress_calls > 0);

    struct dcd *disk = start(options);
    make_requests(disk);
    REQUIRE(dcd_set(disk, "on-exit", "keep", &error) == 0);
    REQUIRE(dcd_status(disk, &json) == 0);
    expect_key(json, "\"dirty_bytes\"");
    REQUIRE(dcd_close(disk, &error) == 0);

    REQUIRE(dcd_format(options, 0, &error) == -EBUSY);
    REQUIRE(dcd_check(options, 0, &error) == 0);
    REQUIRE(dcd_check(options, DCD_ACCEPT_LOSS, &error) == 0 && damage_calls == 0);
    REQUIRE(dcd_info(options, &json, &error) == 0);
    expect_key(json, "\"cache_id\"");

    disk = start(options);
    expect_block(disk, 100, 'x');
    REQUIRE(dcd_drain(disk, &error) == 0);
    REQUIRE(dcd_close(disk, &error) == 0);
    REQUIRE(dcd_lock_memory(&error) <= 0);
    dcd_options_free(options);
    return EXIT_SUCCESS;
}
