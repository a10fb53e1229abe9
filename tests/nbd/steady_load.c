#include "steady_load.h"

#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

#define BLOCKS (LOAD_BYTES / BLOCK_BYTES)
#define WRITES_PER_FLUSH 32
/* Far below any idle time that dcd waits for, yet it leaves the processors to others. */
#define PAUSE_MICROSECONDS 200

static struct {
    pthread_t thread;
    struct nbd_handle *client; /* NULL unless the thread runs */
    atomic_bool stop, failed;
    _Atomic uint64_t writes;
    uint64_t seeds[BLOCKS]; /* 0 for a block never written */
} load;

static bool holds_block(const uint8_t *found, uint64_t block)
{
    uint8_t wanted[BLOCK_BYTES] = {0};
    if (load.seeds[block])
        fill_pattern(wanted, sizeof wanted, load.seeds[block]);
    return memcmp(found, wanted, sizeof wanted) == 0;
}

static bool step(uint64_t seed)
{
    uint8_t buffer[BLOCK_BYTES];
    uint64_t block = scatter(seed) % BLOCKS;

    fill_pattern(buffer, sizeof buffer, seed);
    load.seeds[block] = seed;
    if (nbd_pwrite(load.client, buffer, sizeof buffer, block * BLOCK_BYTES, 0) < 0)
        return false;
    if (seed % WRITES_PER_FLUSH)
        return true;
    block = scatter(seed / 2) % BLOCKS;
    return nbd_flush(load.client, 0) == 0 &&
           nbd_pread(load.client, buffer, sizeof buffer, block * BLOCK_BYTES, 0) == 0 &&
           holds_block(buffer, block);
}

static void *keep_busy(void *unused)
{
    while (!load.stop && !load.failed) {
        load.failed = !step(load.writes + 1);
        load.writes++;
        usleep(PAUSE_MICROSECONDS);
    }
    return unused;
}

void load_start(struct server *server)
{
    memset(load.seeds, 0, sizeof load.seeds);
    load.stop = load.failed = false;
    load.writes = 0;
    load.client = server_connect(server);
    assert_int_equal(pthread_create(&load.thread, NULL, keep_busy, NULL), 0);
}

void load_await(uint64_t writes)
{
    uint64_t goal = load.writes + writes;
    EVENTUALLY(load.writes >= goal || load.failed);
    assert_false(load.failed);
}

static void end_thread(void)
{
    load.stop = true;
    if (load.client)
        pthread_join(load.thread, NULL);
    load.client = NULL;
}

void load_stop(void)
{
    end_thread();
    assert_false(load.failed);
}

void load_expect_in(const char *path)
{
    static uint8_t found[LOAD_BYTES];

    file_read(path, found, sizeof found, 0);
    for (uint64_t block = 0; block < BLOCKS; block++)
        if (!holds_block(found + block * BLOCK_BYTES, block))
            fail_msg("block %zu of %s is not what the load wrote", (size_t)block, path);
}

int load_teardown(void **state)
{
    int result = scratch_teardown(state); /* first, since the load may be waiting for the server */
    end_thread();
    return result;
}
