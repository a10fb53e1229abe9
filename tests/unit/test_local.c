/* Devices on files and block devices, through every way of doing I/O. */
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "../nbd/scratch.h"
#include "api/platform.h"
#include "dice.h"
#include "host/local/internal.h"
#include "host/probe/probe.h"

#define FILE_BYTES (6 * MIB)
#define MAX_REQUESTS 80
#define THREADS 40
#define SHARE_BYTES (512 * KIB)

static const enum io_method methods[] = {IO_METHOD_AUTO, IO_METHOD_URING, IO_METHOD_SYNC};

static struct device *open_device(const char *path, uint64_t offset, uint64_t size,
                                  enum io_method method)
{
    static struct region_options options;
    struct region region;
    struct device *device = NULL;
    struct dcd_error error;

    options = (struct region_options){.offset = offset, .size = size};
    (void)snprintf(options.path, sizeof options.path, "%s", path);
    if (region_open(&region, ROLE_DATA, &options, true, &error) ||
        local_open(&region, method, &device, &error))
        fail_msg("%s", error.message);
    return device;
}

static struct io_request random_request(const struct device *device, uint64_t from, uint64_t to,
                                        char *arena)
{
    static const enum io_kind kinds[] = {IO_READ, IO_READ, IO_WRITE, IO_WRITE, IO_ZERO, IO_PUNCH};
    struct io_request request = {.kind = kinds[dice_roll(COUNT_OF(kinds))], .result = -EBADF};
    uint64_t unit = request.kind == IO_READ ? SECTOR_BYTES : device->block_bytes;
    uint64_t units = (to - from) / unit;
    uint64_t count = 1 + dice_roll(dice_roll(2) ? units : min_u64(units, 8));
    uint64_t first = dice_roll(3) ? dice_roll(units - count + 1) : units - count;

    request.offset = from + first * unit;
    request.bytes = count * unit;
    request.buffer = arena + request.offset + (dice_roll(2) ? 0 : dice_roll(BLOCK_BYTES));
    return request;
}

/* `model` runs a little past the region's end, where it must stay zero. */
static void run_random_batch(struct device *device, char *model, char *arena)
{
    struct io_request requests[MAX_REQUESTS];
    struct io_batch batch = {.requests = requests,
                             .count = 1 + dice_roll(dice_roll(3) ? 3 : MAX_REQUESTS),
                             .then_flush = dice_roll(16) == 0};
    uint64_t end = round_up(device->size, device->block_bytes);
    uint64_t share = round_down(end / batch.count, BLOCK_BYTES);

    for (size_t i = 0; i < batch.count; i++) {
        uint64_t to = i + 1 == batch.count ? end : (i + 1) * share;
        requests[i] = random_request(device, i * share, to, arena + i * BLOCK_BYTES);
        fill_pattern(requests[i].buffer, requests[i].bytes, dice_roll(UINT32_MAX));
    }
    if (dice_roll(2))
        device_start(device, &batch);
    assert_int_equal(device_run(device, &batch), 0);

    for (const struct io_request *request = requests; request < requests + batch.count; request++) {
        uint64_t inside = min_u64(request->bytes, device->size - request->offset);
        if (request->kind == IO_READ)
            assert_int_equal(memcmp(request->buffer, model + request->offset, request->bytes), 0);
        else if (request->kind == IO_WRITE)
            memcpy(model + request->offset, request->buffer, inside);
        else
            memset(model + request->offset, 0, inside);
    }
}

/* Also shows that no byte outside the region changes. */
static void exercise(const char *path, uint64_t file_bytes, uint64_t offset, uint64_t size)
{
    char *whole = malloc(file_bytes);
    char *model = calloc(1, size + BLOCK_BYTES);
    char *arena = aligned_alloc(BLOCK_BYTES, FILE_BYTES + (MAX_REQUESTS + 2) * BLOCK_BYTES);

    fill_pattern(whole, file_bytes, 1);
    file_write(path, whole, file_bytes, 0);
    memcpy(model, whole + offset, size);
    for (size_t i = 0; i < COUNT_OF(methods); i++) {
        struct device *device = open_device(path, offset, size, methods[i]);
        for (int round = 0; round < (is_sanitized() ? 3 : 8); round++) {
            run_random_batch(device, model, arena);
            if (round == 1)
                device->ops->rest(device);
        }
        device->ops->close(device);
    }
    memcpy(whole + offset, model, size);
    file_read(path, arena, file_bytes, 0);
    assert_int_equal(memcmp(arena, whole, file_bytes), 0);
    free(whole);
    free(model);
    free(arena);
}

static void files_agree_with_a_model(void **state)
{
    (void)state;
    file_create("disk", FILE_BYTES);
    exercise("disk", FILE_BYTES, 0, FILE_BYTES);
    exercise("disk", FILE_BYTES, MIB, 3 * MIB);
    exercise("disk", FILE_BYTES, 63 * SECTOR_BYTES, 2 * MIB + 777);
    file_create("odd", MIB + 1);
    exercise("odd", MIB + 1, 0, MIB + 1);
    assert_string_equal(must("stat -c %%s odd"), "1048577");
}

static void files_in_memory_agree_with_a_model(void **state)
{
    (void)state;
    char path[64];
    int fd = memfd_create("disk", MFD_CLOEXEC);
    assert_int_equal(ftruncate(fd, FILE_BYTES), 0);
    (void)snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    exercise(path, FILE_BYTES, BLOCK_BYTES, 4 * MIB);

    struct device *device = open_device(path, 0, SETTING_AUTO, IO_METHOD_AUTO);
    assert_true(local_is_in_memory(device));
    device->ops->close(device);
    close(fd);
}

static void block_devices_agree_with_a_model(void **state)
{
    (void)state;
    file_create("small", FILE_BYTES);
    file_create("large", FILE_BYTES);
    exercise(loop_attach("small"), FILE_BYTES, 63 * SECTOR_BYTES, 3 * MIB);
    const char *loop = loop_attach("-b 4096 large");
    exercise(loop, FILE_BYTES, BLOCK_BYTES, 4 * MIB);

    struct device *device = open_device(loop, 0, SETTING_AUTO, IO_METHOD_AUTO);
    assert_int_equal(device->size, FILE_BYTES);
    assert_int_equal(device->sector_bytes, 4096);
    assert_int_equal(device->block_bytes, 4096);
    assert_true(fcntl(((struct local *)device)->fd, F_GETFL) & O_DIRECT);
    device->ops->close(device);
}

static void zeroes_are_written_where_nothing_else_works(void **state)
{
    (void)state;
    static char found[3 * MIB], wanted[3 * MIB];
    struct io_request request = {.kind = IO_PUNCH, .offset = BLOCK_BYTES, .bytes = 5 * MIB / 2};
    struct io_batch batch = {.requests = &request, .count = 1};

    file_create("disk", sizeof wanted);
    fill_pattern(wanted, sizeof wanted, 1);
    file_write("disk", wanted, sizeof wanted, 0);
    struct device *device = open_device("disk", 0, SETTING_AUTO, IO_METHOD_AUTO);
    ((struct local *)device)->unsupported_zeroing = ~0U;
    assert_int_equal(device_run(device, &batch), 0);
    device->ops->close(device);

    memset(wanted + request.offset, 0, request.bytes);
    file_read("disk", found, sizeof found, 0);
    assert_int_equal(memcmp(found, wanted, sizeof found), 0);
}

static int clear(struct device *device, enum io_kind kind, uint64_t bytes, uint64_t offset)
{
    struct io_request request = {.kind = kind, .offset = offset, .bytes = bytes};
    return device_run(device, &(struct io_batch){.requests = &request, .count = 1});
}

static void fill_file(const char *path)
{
    static char bytes[FILE_BYTES];
    fill_pattern(bytes, sizeof bytes, 1);
    file_create(path, sizeof bytes);
    file_write(path, bytes, sizeof bytes, 0);
}

static void discards_and_fast_punches_never_write(void **state)
{
    (void)state;
    fill_file("disk");
    uint64_t digest = file_digest("disk");
    const char *paths[] = {"disk", loop_attach("disk")};

    for (size_t i = 0; i < COUNT_OF(paths); i++) {
        struct device *device = open_device(paths[i], 0, SETTING_AUTO, IO_METHOD_AUTO);
        ((struct local *)device)->unsupported_zeroing = 1; /* as if a punch had been refused */
        assert_int_equal(clear(device, IO_FAST_PUNCH, MIB, 0), -ENOTSUP);
        ((struct local *)device)->unsupported_zeroing = 0;
        device->can_discard = device->zeroes_fast = false;
        assert_int_equal(clear(device, IO_FAST_PUNCH, MIB, 0), -ENOTSUP);
        assert_int_equal(clear(device, IO_DISCARD, MIB, 0), 0);
        assert_int_equal(device_flush(device), 0);
        device->ops->close(device);
    }
    assert_int_equal(file_digest("disk"), digest);
}

/* Through platform_open, since the kernel treats a claimed device differently. */
static void a_claimed_region_gives_its_space_back(void **state)
{
    (void)state;
    static struct platform host;
    struct dcd_error error;
    must("head -c 24M /dev/zero | tr '\\0' x >flash && cp flash wanted && truncate -s 1M disk");
    const char *settings[][2] = {{"data", "disk"},
                                 {"cache", loop_attach("flash")},
                                 {"cache-offset", "4M"},
                                 {"cache-size", "16M"}};
    struct dcd_options *options = dcd_options_new();
    for (size_t i = 0; i < COUNT_OF(settings); i++)
        assert_int_equal(dcd_options_set(options, settings[i][0], settings[i][1], &error), 0);
    assert_int_equal(platform_open(&host, options, PLATFORM_WRITE, &error), 0);
    dcd_options_free(options);

    struct device *cache = host.setup.cache;
    bool has_holes = cache->zeroes_fast;
    assert_int_equal(clear(cache, IO_DISCARD, 8 * MIB, 8 * MIB), 0);
    assert_int_equal(clear(cache, IO_DISCARD, 8 * MIB, 9 * MIB), -EINVAL);
    assert_int_equal(clear(cache, IO_FAST_PUNCH, 2 * MIB, 0), has_holes ? 0 : -ENOTSUP);
    assert_int_equal(device_flush(cache), 0);
    platform_close(&host);
    if (!has_holes)
        skip_because("this file system is not known to have holes");
    must("fallocate -p -o 4M -l 2M wanted && fallocate -p -o 12M -l 8M wanted && cmp flash wanted");
    assert_in_range(strtoul(must("du -m flash"), NULL, 10), 14, 15);
}

static void requests_outside_the_region_fail_alone(void **state)
{
    (void)state;
    static char buffer[2 * BLOCK_BYTES];
    file_create("disk", FILE_BYTES);
    uint64_t digest = file_digest("disk");
    memset(buffer, 1, sizeof buffer);

    for (size_t i = 0; i < COUNT_OF(methods); i++) {
        struct io_request requests[] = {
            {IO_WRITE, MIB - BLOCK_BYTES, 2 * BLOCK_BYTES, buffer, 0},
            {IO_WRITE, 0 - BLOCK_BYTES, 2 * BLOCK_BYTES, buffer, 0},
            {IO_WRITE, 100, BLOCK_BYTES, buffer, 0},
            {IO_ZERO, 0, BLOCK_BYTES, NULL, -EBADF},
        };
        struct io_batch batch = {.requests = requests, .count = 4, .then_flush = true};
        struct device *device = open_device("disk", MIB, MIB, methods[i]);
        device_run(device, &batch);
        for (size_t j = 0; j < COUNT_OF(requests); j++)
            assert_int_equal(requests[j].result, j < 3 ? -EINVAL : 0);
        assert_int_equal(batch.flush_result, -ECANCELED);
        device->ops->close(device);
    }
    assert_int_equal(file_digest("disk"), digest);
}

/* The limit on file size makes a write come up short, and then fail. */
static void short_transfers_end_in_an_error(void **state)
{
    (void)state;
    static char buffer[64 * KIB];
    struct rlimit before;
    getrlimit(RLIMIT_FSIZE, &before);
    (void)signal(SIGXFSZ, SIG_IGN);

    for (size_t i = 0; i < COUNT_OF(methods); i++) {
        struct io_request write = {IO_WRITE, MIB - BLOCK_BYTES, sizeof buffer, buffer, 0};
        struct io_batch batch = {.requests = &write, .count = 1, .then_flush = true};
        file_create("disk", FILE_BYTES);
        struct device *device = open_device("disk", 0, SETTING_AUTO, methods[i]);

        setrlimit(RLIMIT_FSIZE, &(struct rlimit){MIB, before.rlim_max});
        int result = device_run(device, &batch);
        setrlimit(RLIMIT_FSIZE, &before);
        assert_int_equal(result, -ENOSPC);
        assert_int_equal(batch.flush_result, -ECANCELED);

        assert_int_equal(truncate("disk", MIB), 0);
        assert_int_equal(device_read(device, buffer, sizeof buffer, MIB - BLOCK_BYTES), -EIO);
        device->ops->close(device);
    }
}

static void expect_extent(struct device *device, uint64_t offset, uint64_t length, unsigned kind)
{
    uint64_t found_length;
    unsigned found_kind;
    assert_int_equal(
        device->ops->extent(device, offset, device->size - offset, &found_length, &found_kind), 0);
    assert_int_equal(found_length, length);
    assert_int_equal(found_kind, kind);
}

static void holes_are_found_and_made(void **state)
{
    (void)state;
    static char buffer[MIB];
    const unsigned hole = DCD_EXTENT_HOLE | DCD_EXTENT_ZERO;
    struct io_request punch = {.kind = IO_PUNCH, .offset = MIB, .bytes = MIB};

    file_create("disk", FILE_BYTES);
    struct device *device = open_device("disk", MIB, 4 * MIB, IO_METHOD_AUTO);
    if (!device->zeroes_fast) {
        device->ops->close(device);
        skip_because("this file system is not known to have holes");
    }
    fill_pattern(buffer, MIB, 1);
    assert_int_equal(device_write(device, buffer, MIB, MIB), 0);
    assert_int_equal(device_flush(device), 0);
    expect_extent(device, 0, MIB, hole);
    expect_extent(device, MIB + 512, MIB - 512, 0);
    expect_extent(device, 2 * MIB, 2 * MIB, hole);
    assert_int_equal(device_run(device, &(struct io_batch){.requests = &punch, .count = 1}), 0);
    expect_extent(device, 0, 4 * MIB, hole);
    device->ops->close(device);
}

struct worker {
    struct device **devices;
    uint64_t number;
    bool failed;
};

/* Each starts on one device and waits on the other: the pools must not deadlock. */
static void *cross_devices(void *arg)
{
    struct worker *worker = arg;
    struct device *first = worker->devices[worker->number % 2];
    struct device *second = worker->devices[1 - worker->number % 2];
    uint64_t offset = worker->number * SHARE_BYTES;
    char *memory = malloc(2 * SHARE_BYTES + 1);
    char *wanted = memory + 1;
    char *found = wanted + SHARE_BYTES;

    struct io_request request = {IO_WRITE, offset, SHARE_BYTES, wanted, 0};
    struct io_batch batch = {.requests = &request, .count = 1};
    fill_pattern(wanted, SHARE_BYTES, worker->number);
    device_start(first, &batch);
    worker->failed = device_write(second, wanted, SHARE_BYTES, offset) != 0;
    worker->failed |= device_run(first, &batch) != 0;
    for (int i = 0; i < 2; i++)
        worker->failed |= device_read(worker->devices[i], found, SHARE_BYTES, offset) != 0 ||
                          memcmp(found, wanted, SHARE_BYTES) != 0;
    free(memory);
    return NULL;
}

static void more_threads_than_rings_and_buffers(void **state)
{
    (void)state;
    struct worker workers[THREADS];
    pthread_t threads[THREADS];
    file_create("a", THREADS * SHARE_BYTES);
    file_create("b", THREADS * SHARE_BYTES);
    struct device *devices[] = {open_device("a", 0, SETTING_AUTO, IO_METHOD_URING),
                                open_device("b", 0, SETTING_AUTO, IO_METHOD_URING)};

    local_prepare(devices[0]); /* the other keeps its few rings */
    for (unsigned i = 0; i < THREADS; i++) {
        workers[i] = (struct worker){devices, i, false};
        assert_int_equal(pthread_create(&threads[i], NULL, cross_devices, &workers[i]), 0);
    }
    for (unsigned i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    for (unsigned i = 0; i < THREADS; i++)
        assert_false(workers[i].failed);
    devices[0]->ops->close(devices[0]);
    devices[1]->ops->close(devices[1]);
}

static void signatures_and_partitions_are_seen_in_a_region(void **state)
{
    (void)state;
    need_program("sfdisk");
    need_program("mkfs.ext4");
    file_create("disk", 16 * MIB);
    must("printf 'label: gpt\\n2048,8192\\n12288,8192\\n' | sfdisk -q --no-tell-kernel disk");
    must("mkfs.ext4 -qF -E offset=1048576,nodiscard disk 4M");

    const struct {
        uint64_t offset, size;
        const char *signature;
        uint64_t signature_offset;
        unsigned partitions;
    } cases[] = {{0, 16 * MIB, "gpt partition table", 512, 2},
                 {MIB, 4 * MIB, "ext4", 1080, 0},
                 {6 * MIB, 4 * MIB, "", 0, 0}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct device *device = open_device("disk", cases[i].offset, cases[i].size, IO_METHOD_AUTO);
        assert_string_equal(device->signature, cases[i].signature);
        assert_int_equal(device->signature_offset, cases[i].signature_offset);
        assert_int_equal(device->survey.partition_count, cases[i].partitions);
        assert_int_equal(device->survey.partition_offsets[1], cases[i].partitions ? 6 * MIB : 0);
        device->ops->close(device);
    }
}

static void expect_second_partition_at(struct device *device, uint64_t offset)
{
    assert_int_equal(device->survey.partition_count, 2);
    assert_int_equal(device->survey.partition_offsets[1], offset);
    device->ops->close(device);
}

static void partitions_are_seen_with_large_sectors(void **state)
{
    (void)state;
    need_program("fdisk");
    file_create("gpt", 16 * MIB);
    file_create("mbr", 16 * MIB);
    must("printf '%%s\\n' g n 1 256 1279 n 2 1536 2559 w | fdisk -b 4096 gpt");
    must("printf '%%s\\n' o n p 1 256 1279 n p 2 1536 2559 w | fdisk -b 4096 mbr");
    expect_second_partition_at(open_device("gpt", 0, SETTING_AUTO, IO_METHOD_AUTO), 6 * MIB);

    struct device *export = open_device("mbr", 0, SETTING_AUTO, IO_METHOD_AUTO);
    export->sector_bytes = 4096;
    export->survey.partition_count = 0;
    probe_remote_contents(export);
    expect_second_partition_at(export, 6 * MIB);
}

/* A pipe, which cannot be flushed, stands in for the disk. */
static void fail_a_flush(struct device *device)
{
    int fd = ((struct local *)device)->fd;
    int disk = dup(fd);
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    assert_int_equal(dup2(ends[0], fd), fd);
    assert_int_equal(device_flush(device), -EINVAL);
    assert_int_equal(dup2(disk, fd), fd);
    close(disk);
    close(ends[0]);
    close(ends[1]);
}

/* Fails a flush in each role. The other role's next flush, and no later one, gives `heard`. */
static void fail_each_role(const char *data, const char *cache, const char *cache_offset, int heard)
{
    static struct platform host;
    struct dcd_error error;
    struct dcd_options *options = dcd_options_new();
    assert_int_equal(dcd_options_set(options, "data", data, &error), 0);
    assert_int_equal(dcd_options_set(options, "data-size", "1M", &error), 0);
    assert_int_equal(dcd_options_set(options, "cache", cache, &error), 0);
    assert_int_equal(dcd_options_set(options, "cache-offset", cache_offset, &error), 0);

    for (size_t i = 0; i < COUNT_OF(methods); i++) {
        options->io = methods[i];
        if (methods[i] == IO_METHOD_URING && local_check_uring())
            continue;
        if (platform_open(&host, options, PLATFORM_CREATE, &error))
            fail_msg("%s", error.message);
        struct device *roles[] = {host.setup.data, host.setup.cache};
        for (int role = 0; role < 2; role++) {
            fail_a_flush(roles[role]);
            assert_int_equal(device_flush(roles[role]), 0);
            assert_int_equal(device_flush(roles[1 - role]), heard);
            assert_int_equal(device_flush(roles[1 - role]), 0);
            assert_int_equal(device_flush(roles[role]), 0);
        }
        platform_close(&host);
    }
    dcd_options_free(options);
}

static void a_failed_flush_reaches_the_other_role_on_its_disk(void **state)
{
    (void)state;
    file_create("disk", 17 * MIB);
    file_create("other", 17 * MIB);
    fail_each_role("disk", "disk", "1M", -EIO);
    fail_each_role("disk", "other", "0", 0);
    fail_each_role("disk", loop_attach("-o 1M disk"), "0", -EIO);
}

static void a_disk_never_becomes_standard_error(void **state)
{
    (void)state;
    file_create("disk", MIB + 1);
    uint64_t digest = file_digest("disk");
    int saved = dup(STDERR_FILENO);
    close(STDERR_FILENO);
    struct device *device = open_device("disk", 0, SETTING_AUTO, IO_METHOD_SYNC);
    ssize_t written = write(STDERR_FILENO, "stray", 5);
    device->ops->close(device);
    assert_int_equal(dup2(saved, STDERR_FILENO), STDERR_FILENO);
    close(saved);
    assert_int_equal(written, -1);
    assert_int_equal(file_digest("disk"), digest);
}

static void opening_drops_cached_pages(void **state)
{
    (void)state;
    static char buffer[MIB];
    unsigned char resident[16];
    file_create("disk", MIB + 1);
    file_write("disk", buffer, MIB, 0);
    int fd = open("disk", O_RDONLY | O_CLOEXEC);
    char *map = mmap(NULL, MIB, PROT_READ, MAP_SHARED, fd, 0);
    assert_int_equal(mincore(map + 7 * MIB / 8, 1, resident), 0);
    assert_int_equal(resident[0] & 1, 1);

    struct device *device = open_device("disk", 0, 64 * KIB + 1, IO_METHOD_AUTO);
    bool in_memory = local_is_in_memory(device);
    assert_int_equal(mincore(map + 7 * MIB / 8, 1, resident), 0);
    device->ops->close(device);
    munmap(map, MIB);
    close(fd);
    if (in_memory)
        skip_because("the scratch folder is in tmpfs");
    assert_int_equal(resident[0] & 1, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(files_agree_with_a_model),
        scratch_test(files_in_memory_agree_with_a_model),
        scratch_test(block_devices_agree_with_a_model),
        scratch_test(zeroes_are_written_where_nothing_else_works),
        scratch_test(discards_and_fast_punches_never_write),
        scratch_test(a_claimed_region_gives_its_space_back),
        scratch_test(requests_outside_the_region_fail_alone),
        scratch_test(short_transfers_end_in_an_error),
        scratch_test(holes_are_found_and_made),
        scratch_test(more_threads_than_rings_and_buffers),
        scratch_test(signatures_and_partitions_are_seen_in_a_region),
        scratch_test(partitions_are_seen_with_large_sectors),
        scratch_test(a_failed_flush_reaches_the_other_role_on_its_disk),
        scratch_test(a_disk_never_becomes_standard_error),
        scratch_test(opening_drops_cached_pages),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
