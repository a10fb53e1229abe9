/* Tasks and threads make random requests at once, and each checks its own part of the disk. */
#include <pthread.h>
#include <string.h>

#include "../nbd/far_disk.h"
#include "dice.h"
#include "os/threads.h"
#include "queue_rig.h"
#include "sim/sim.h"

#define THREADS 2U
#define MOST_CLIENTS 50U
#define CLIENTS (is_sanitized() ? 12U : MOST_CLIENTS)
#define PART_BYTES (512 * KIB)
#define DATA_BYTES (CLIENTS * PART_BYTES)
#define LONGEST_BYTES (288 * KIB)
#define REQUESTS (is_sanitized() ? 15 : 40)
#define PAINT 0x5a

struct client {
    struct dcd *disk;
    struct random random;
    uint64_t base;
    const char *failure; /* a fiber cannot jump out of a test */
    _Alignas(BLOCK_BYTES) uint8_t buffer[LONGEST_BYTES + BLOCK_BYTES];
};

static struct client clients[MOST_CLIENTS];
static uint8_t model[MOST_CLIENTS * PART_BYTES];

struct range {
    uint8_t *buffer;
    uint64_t bytes, offset;
};

static struct range draw_range(struct client *client)
{
    static const uint64_t units[] = {1, SECTOR_BYTES, BLOCK_BYTES, BLOCK_BYTES};
    struct random *random = &client->random;
    uint64_t unit = units[random_below(random, COUNT_OF(units))];
    uint64_t longest = random_chance(random, 15) ? LONGEST_BYTES : 32 * KIB;
    uint64_t bytes = random_between(random, 1, longest / unit) * unit;
    uint64_t offset = random_between(random, 0, (PART_BYTES - bytes) / unit) * unit;
    return (struct range){client->buffer + random_chance(random, 25), bytes, client->base + offset};
}

static const char *check(struct client *client, struct range range)
{
    uint64_t length;
    unsigned kind;
    if (dcd_read(client->disk, range.buffer, range.bytes, range.offset))
        return "a read failed";
    if (memcmp(range.buffer, model + range.offset, range.bytes) != 0)
        return "a read gave wrong data";
    if (dcd_extent(client->disk, range.bytes, range.offset, &length, &kind))
        return "dcd_extent failed";
    if (length == 0 || length > range.bytes || (kind & DCD_EXTENT_ZERO && range.buffer[0] != 0))
        return "an extent is wrong";
    return NULL;
}

static const char *make_request(struct client *client)
{
    struct range range = draw_range(client);
    unsigned flags = random_chance(&client->random, 30) ? DCD_FUA : 0;
    uint64_t choice = random_below(&client->random, 10);
    if (choice < 3)
        return check(client, range);
    if (choice == 3)
        return dcd_flush(client->disk) ? "a flush failed" : NULL;
    if (choice == 4) {
        memset(model + range.offset, 0, range.bytes);
        return dcd_zero(client->disk, range.bytes, range.offset, flags) ? "zeroing failed" : NULL;
    }
    if (choice == 5 && dcd_trim(client->disk, range.bytes, range.offset, 0))
        return "a trim failed";
    fill_pattern(range.buffer, range.bytes, random_next(&client->random));
    memcpy(model + range.offset, range.buffer, range.bytes);
    return dcd_write(client->disk, range.buffer, range.bytes, range.offset, flags)
               ? "a write failed"
               : NULL;
}

static void *run_client(void *argument)
{
    struct client *client = argument;
    for (int i = 0; i < REQUESTS && !client->failure; i++)
        client->failure = make_request(client);
    return NULL;
}

/* The paint leaves room for the task's caller, and for a signal's frame. */
static void run_task(void *argument)
{
    struct client *client = argument;
    if (is_sanitized()) {
        run_client(client);
        return;
    }
    volatile char *paint = (char *)__builtin_frame_address(0) - RESIDENT_STACK_BYTES;
    for (size_t i = 0; i < 2 * BLOCK_BYTES; i++)
        paint[i] = PAINT;
    run_client(client);
    for (size_t i = 0; i < 2 * BLOCK_BYTES; i++)
        if (paint[i] != PAINT)
            client->failure = "a request went too deep for the resident part of its stack";
}

/* The data disk is at the start of data.img. Gives how many transfers went through the ring. */
static unsigned exercise(unsigned ring_entries, const char *options)
{
    struct queue_rig rig;
    pthread_t threads[THREADS];
    memset(model, 0, DATA_BYTES);
    rig_open(&rig, ring_entries, options);
    for (unsigned i = 0; i < CLIENTS; i++) {
        struct client *client = &clients[i];
        client->disk = rig.disk;
        client->random.state = dice_roll(UINT64_MAX);
        client->base = i * PART_BYTES;
        client->failure = NULL;
        if (i < THREADS)
            assert_int_equal(pthread_create(&threads[i], NULL, run_client, client), 0);
        else
            rig_add(&rig, run_task, client);
    }
    rig_run(&rig, 0);
    for (unsigned i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    rig_close(&rig);

    for (const struct client *client = clients; client < clients + CLIENTS; client++)
        if (client->failure)
            fail_msg("%s", client->failure);
    for (uint64_t offset = 0; offset < DATA_BYTES; offset += PART_BYTES / 2) {
        file_read("data.img", clients[0].buffer, PART_BYTES / 2, offset);
        assert_int_equal(memcmp(clients[0].buffer, model + offset, PART_BYTES / 2), 0);
    }
    return rig.transfers;
}

static void on_files_in_the_scratch_folder(void **state)
{
    (void)state;
    must("rm data.img cache.img");
    file_create("data.img", DATA_BYTES);
    assert_true(exercise(256, RIG_FILES "io=uring bypass=128K") > 0);
}

static void on_files_in_tmpfs(void **state)
{
    (void)state;
    assert_int_equal(exercise(256, RIG_FILES), 0);
}

static void with_a_ring_that_is_always_full(void **state)
{
    (void)state;
    assert_true(exercise(1, RIG_FILES "io=uring flush=always bypass=128K") > 0);
}

static void on_two_block_devices(void **state)
{
    (void)state;
    must("ln -s %s data.loop", loop_attach("data.img"));
    must("ln -s %s cache.loop", loop_attach("cache.img"));
    assert_true(exercise(256, "data=data.loop cache=cache.loop create=true bypass=128K") > 0);
}

static void on_one_device_with_large_sectors(void **state)
{
    (void)state;
    must("ln -s %s data.loop", loop_attach("--sector-size 4096 data.img"));
    assert_true(exercise(256, RIG_ONE_DEVICE "bypass=128K") > 0);
}

static void on_one_device_with_plain_calls(void **state)
{
    (void)state;
    must("ln -s %s data.loop", loop_attach("data.img"));
    assert_int_equal(exercise(256, RIG_ONE_DEVICE "bypass=128K io=sync flush=ordered"), 0);
}

static void on_a_remote_disk(void **state)
{
    (void)state;
    far_start("file data.img");
    exercise(256, RIG_CACHE "bypass=128K data=" FAR_URI);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        rig_test(on_files_in_the_scratch_folder),
        rig_test(on_files_in_tmpfs),
        rig_test(with_a_ring_that_is_always_full),
        rig_test(on_two_block_devices),
        rig_test(on_one_device_with_large_sectors),
        rig_test(on_one_device_with_plain_calls),
        rig_test(on_a_remote_disk),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
