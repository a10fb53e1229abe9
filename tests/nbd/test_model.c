/* Random requests to the real nbdkit, on several connections, against a copy in memory. */
#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "../unit/dice.h"
#include "refusal.h"
#include "sim/sim.h"

#define CONNECTIONS 4
#define CACHE_BYTES (16 * MIB)
#define DATA_BYTES (24 * MIB)
#define LARGEST_REQUEST MIB

struct disk {
    const char *options;
    const char *file; /* that holds the data disk */
    uint64_t offset, size;
    char *model;
};

/* Zones meet in the middle of a sector, so connections do work on the same sectors at once. */
struct client {
    struct nbd_handle *nbd;
    char *model;
    uint64_t from, to;
    struct random random;
    unsigned requests;
    char *buffer;
    char failure[256];
};

static void pick_range(struct client *client, uint64_t *offset, uint64_t *bytes)
{
    static const uint64_t units[] = {1, SECTOR_BYTES, BLOCK_BYTES, BLOCK_BYTES};
    struct random *random = &client->random;
    uint64_t unit = units[random_below(random, COUNT_OF(units))];
    uint64_t longest = random_chance(random, 2)    ? LARGEST_REQUEST
                       : random_chance(random, 40) ? 128 * KIB
                                                   : 8 * KIB;
    uint64_t place = random_between(random, client->from, client->to - 1);

    /* The zone's two ends are hot, which makes for overwrites. */
    if (random_chance(random, 30))
        place = random_chance(random, 50) ? client->from + place % (32 * KIB)
                                          : client->to - 1 - place % (32 * KIB);
    *offset = max_u64(round_down(place, unit), client->from);
    *bytes = min_u64(round_up(random_between(random, 1, longest), unit), client->to - *offset);
}

static bool do_read(struct client *client, uint64_t offset, uint64_t bytes)
{
    return nbd_pread(client->nbd, client->buffer, bytes, offset, 0) == 0 &&
           memcmp(client->buffer, client->model + offset, bytes) == 0;
}

static bool do_write(struct client *client, uint64_t offset, uint64_t bytes)
{
    uint32_t flags = random_chance(&client->random, 2) ? LIBNBD_CMD_FLAG_FUA : 0;
    fill_pattern(client->model + offset, bytes, random_next(&client->random));
    return nbd_pwrite(client->nbd, client->model + offset, bytes, offset, flags) == 0;
}

static bool do_zero(struct client *client, uint64_t offset, uint64_t bytes)
{
    static const uint32_t choices[] = {0, 0, LIBNBD_CMD_FLAG_NO_HOLE, LIBNBD_CMD_FLAG_FUA,
                                       LIBNBD_CMD_FLAG_FAST_ZERO};
    uint32_t flags = choices[random_below(&client->random, COUNT_OF(choices))];
    if (nbd_zero(client->nbd, bytes, offset, flags))
        return flags == LIBNBD_CMD_FLAG_FAST_ZERO && nbd_get_errno() == ENOTSUP &&
               do_read(client, offset, bytes);
    memset(client->model + offset, 0, bytes);
    return true;
}

/* A trim is a hint, so each byte may stay or become zero. What it then is, it must remain. */
static bool do_trim(struct client *client, uint64_t offset, uint64_t bytes)
{
    if (nbd_trim(client->nbd, bytes, offset, 0) ||
        nbd_pread(client->nbd, client->buffer, bytes, offset, 0))
        return false;
    for (uint64_t i = 0; i < bytes; i++)
        if (client->buffer[i] && client->buffer[i] != client->model[offset + i])
            return false;
    memcpy(client->model + offset, client->buffer, bytes);
    return true;
}

struct extent_check {
    const char *model;
    uint64_t end;
    bool lied;
};

static int check_extents(void *arg, const char *context, uint64_t offset, uint32_t *entries,
                         size_t count, int *error)
{
    struct extent_check *check = arg;
    (void)context, (void)error;
    for (size_t i = 0; i < count && offset < check->end; offset += entries[i], i += 2) {
        const char *start = check->model + offset;
        uint64_t bytes = min_u64(entries[i], check->end - offset);
        if (entries[i + 1] & LIBNBD_STATE_ZERO &&
            (*start || memcmp(start, start + 1, bytes - 1) != 0))
            check->lied = true;
    }
    return 0;
}

static bool do_block_status(struct client *client, uint64_t offset, uint64_t bytes)
{
    struct extent_check check = {client->model, offset + bytes, false};
    nbd_extent_callback callback = {.callback = check_extents, .user_data = &check};
    return nbd_block_status(client->nbd, bytes, offset, callback, 0) == 0 && !check.lied;
}

static bool do_cache(struct client *client, uint64_t offset, uint64_t bytes)
{
    return nbd_cache(client->nbd, bytes, offset, 0) == 0;
}

static bool do_flush(struct client *client, uint64_t offset, uint64_t bytes)
{
    (void)offset, (void)bytes;
    return nbd_flush(client->nbd, 0) == 0;
}

static const struct {
    const char *name;
    unsigned percent;
    bool (*run)(struct client *, uint64_t offset, uint64_t bytes);
} actions[] = {
    {"write", 56, do_write}, {"read", 28, do_read},  {"zero", 6, do_zero},
    {"trim", 3, do_trim},    {"cache", 2, do_cache}, {"block status", 4, do_block_status},
    {"flush", 1, do_flush},
};

static void *run_client(void *arg)
{
    struct client *client = arg;
    for (unsigned i = 0; i < client->requests && !client->failure[0]; i++) {
        uint64_t offset;
        uint64_t bytes;
        size_t action = 0;
        pick_range(client, &offset, &bytes);
        for (uint64_t roll = random_below(&client->random, 100); roll >= actions[action].percent;)
            roll -= actions[action++].percent;
        if (!actions[action].run(client, offset, bytes))
            (void)snprintf(client->failure, sizeof client->failure,
                           "%s of %" PRIu64 " bytes at %" PRIu64 " went wrong (last error: %s)",
                           actions[action].name, bytes, offset,
                           nbd_get_error() ? nbd_get_error() : "none");
    }
    return NULL;
}

static uint64_t zone_start(const struct disk *disk, unsigned zone)
{
    return zone == 0 ? 0 : min_u64(disk->size / CONNECTIONS * zone + 777, disk->size);
}

static void run_clients(struct server *server, const struct disk *disk, unsigned requests)
{
    struct client clients[CONNECTIONS];
    pthread_t threads[CONNECTIONS];
    uint64_t shift = dice_roll(CONNECTIONS);

    while (server->client_count < CONNECTIONS)
        server_connect(server);
    for (unsigned i = 0; i < CONNECTIONS; i++) {
        clients[i] = (struct client){.nbd = server->clients[(i + shift) % CONNECTIONS],
                                     .model = disk->model,
                                     .from = zone_start(disk, i),
                                     .to = zone_start(disk, i + 1),
                                     .random = {dice_roll(UINT64_MAX)},
                                     .requests = requests,
                                     .buffer = malloc(LARGEST_REQUEST)};
        assert_int_equal(pthread_create(&threads[i], NULL, run_client, &clients[i]), 0);
    }
    for (unsigned i = 0; i < CONNECTIONS; i++) {
        pthread_join(threads[i], NULL);
        free(clients[i].buffer);
    }
    for (unsigned i = 0; i < CONNECTIONS; i++)
        if (clients[i].failure[0])
            fail_msg("%s\n%s", clients[i].failure, file_text(server->log));
}

/* Reads through the client, or without one from the data disk's file. */
static void compare(const struct disk *disk, struct nbd_handle *client)
{
    static char found[MIB];
    for (uint64_t at = 0; at < disk->size; at += sizeof found) {
        uint64_t bytes = min_u64(sizeof found, disk->size - at);
        if (client)
            assert_nbd(nbd_pread(client, found, bytes, at, 0));
        else
            file_read(disk->file, found, bytes, disk->offset + at);
        if (memcmp(found, disk->model + at, bytes) == 0)
            continue;
        uint64_t same = 0;
        while (found[same] == disk->model[at + same])
            same++;
        fail_msg("%s differs from the model at %" PRIu64, client ? "the disk" : disk->file,
                 at + same);
    }
}

/* Each life but the last ends in a flush and a kill. Gives the bytes written to the cache. */
static uint64_t exercise(struct disk disk, const char *const *lives, unsigned requests)
{
    struct server server = {0};
    uint64_t written = 0;

    disk.model = calloc(1, disk.size);
    fill_pattern(disk.model + MIB, disk.size / 2, 7);
    file_write(disk.file, disk.model + MIB, disk.size / 2, disk.offset + MIB);
    for (; *lives; lives++) {
        struct nbd_handle *client =
            server_start(&server, "%s create=true %s", disk.options, *lives);
        assert_int_equal(nbd_get_size(client), disk.size);
        compare(&disk, client);
        run_clients(&server, &disk, is_sanitized() ? requests / 4 : requests);
        written += server_number(&server, "cache.written_bytes");
        if (!lives[1])
            break;
        assert_nbd(nbd_flush(client, 0));
        server_kill(&server);
    }
    server_stop(&server);
    compare(&disk, NULL);
    free(disk.model);
    assert_int_equal(json_number_at(must("dcdctl info --json %s", disk.options), "dirty_bytes"), 0);
    must("dcdctl check %s", disk.options);
    return written;
}

static const char *const short_lives[] = {HOLD_DIRTY, "", NULL};

static struct disk two_files(uint64_t size)
{
    file_create("data.img", size);
    return (struct disk){PAIR " cache-size=16M", "data.img", 0, size, NULL};
}

static void many_laps_under_every_policy(void **state)
{
    (void)state;
    static const char *const lives[] = {"",
                                        "policy=lru bypass=off idle=off",
                                        "policy=lst io=sync",
                                        "policy=stf io=uring cache-kind=hdd",
                                        "policy=stack high-water=100 low-water=100",
                                        "policy=fifo mode=writethrough",
                                        "policy=lifo idle=1ms bypass=64K",
                                        "policy=least-valid read-cache=on",
                                        "policy=wow",
                                        "flush=ordered",
                                        NULL};
    uint64_t written = exercise(two_files(DATA_BYTES), lives, 400);
    print_message("%" PRIu64 " laps\n", written / CACHE_BYTES);
    assert_true(written >= (is_sanitized() ? 2 : 10) * CACHE_BYTES);
}

static void a_disk_of_an_odd_size(void **state)
{
    (void)state;
    exercise(two_files(8 * MIB + 1234), short_lives, 120);
}

static void two_regions_of_one_file(void **state)
{
    (void)state;
    file_create("disk.img", 26 * MIB);
    exercise((struct disk){"data=disk.img data-offset=32256 data-size=8M cache-offset=8420864 "
                           "cache-size=16M",
                           "disk.img", 32256, 8 * MIB, NULL},
             short_lives, 120);
    assert_string_equal(
        must("{ head -c 32256 disk.img; tail -c +25198081 disk.img; } | tr -d '\\0'"), "");
}

static void two_partitions(const char *table, const char *options, uint64_t data_offset)
{
    need_program("sfdisk");
    file_create("disk.img", 30 * MIB);
    must("printf '%s' | sfdisk -q --no-tell-kernel disk.img && sfdisk -d disk.img >before", table);
    exercise((struct disk){options, "disk.img", data_offset, 8 * MIB, NULL}, short_lives, 60);
    must("sfdisk -d disk.img 2>&1 | cmp - before");
}

static void two_gpt_partitions(void **state)
{
    (void)state;
    two_partitions("label: gpt\\n2048,32768\\n34816,16384\\n",
                   "data=disk.img data-partition=2 cache-partition=1", 17 * MIB);
}

static void a_primary_and_a_logical_mbr_partition(void **state)
{
    (void)state;
    two_partitions("label: dos\\n2048,16384\\n18432,,5\\n20480,32768\\n",
                   "data=disk.img data-partition=1 cache-partition=5", MIB);
}

static void sector_sizes(unsigned data_sector, unsigned cache_sector)
{
    char text[COMMAND_BYTES];
    struct server server = {0};

    file_create("data.img", 8 * MIB);
    file_create("cache.img", CACHE_BYTES);
    (void)snprintf(text, sizeof text, "-b %u data.img", data_sector);
    const char *data = loop_attach(text);
    (void)snprintf(text, sizeof text, "-b %u cache.img", cache_sector);
    const char *cache = loop_attach(text);
    (void)snprintf(text, sizeof text, "data=%s cache=%s", data, cache);
    exercise((struct disk){text, "data.img", 0, 8 * MIB, NULL}, short_lives, 60);

    struct nbd_handle *client = server_start(&server, "%s on-exit=keep " HOLD_DIRTY, text);
    assert_int_equal(nbd_get_block_size(client, LIBNBD_SIZE_MINIMUM), data_sector);
    client_write(client, MIB, MIB, 0);
    for (unsigned i = 0; i < 24; i++)
        client_write(client, SECTOR_BYTES, MIB + BLOCK_BYTES + i * 3 * SECTOR_BYTES, i);
    server_stop(&server);
    must("dcdctl drain %s", text);
    file_expect("data.img", BLOCK_BYTES, MIB, 0);
    for (unsigned i = 0; i < 24; i++)
        file_expect("data.img", SECTOR_BYTES, MIB + BLOCK_BYTES + i * 3 * SECTOR_BYTES, i);
}

#define SECTOR_TEST(data, cache)                                                                   \
    static void sectors_of_##data##_cached_on_##cache(void **state)                                \
    {                                                                                              \
        (void)state;                                                                               \
        sector_sizes(data, cache);                                                                 \
    }
SECTOR_TEST(512, 512)
SECTOR_TEST(512, 4096)
SECTOR_TEST(4096, 512)
SECTOR_TEST(4096, 4096)

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(many_laps_under_every_policy),
        scratch_test(a_disk_of_an_odd_size),
        scratch_test(two_regions_of_one_file),
        scratch_test(two_gpt_partitions),
        scratch_test(a_primary_and_a_logical_mbr_partition),
        scratch_test(sectors_of_512_cached_on_512),
        scratch_test(sectors_of_512_cached_on_4096),
        scratch_test(sectors_of_4096_cached_on_512),
        scratch_test(sectors_of_4096_cached_on_4096),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
