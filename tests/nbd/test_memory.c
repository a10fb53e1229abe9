/* A server has its memory from the start, and no more than the manual allows. */
#include <inttypes.h>
#include <stdlib.h>

#include "server.h"

#define CACHE_BYTES (256 * MIB)
#define MOST_BYTES (64 * MIB + 24 * CACHE_BYTES / BLOCK_BYTES)
/* Buffers for the newcomer, and zeroes to erase it with. */
#define FORMATTING_BYTES (8 * MIB)
#define REPLACES 3U

static uint64_t resident_bytes(const struct server *server, const char *field)
{
    return KIB * strtoull(must("awk '/^%s:/ { print $2 }' /proc/%d/status", field, server->pid),
                          NULL, 10);
}

static uint64_t own_bytes(const struct server *server)
{
    return resident_bytes(server, "RssAnon");
}

/* A rotating cache takes the most. What may still grow is nbdkit's threads and their buffers. */
static void work_takes_no_more_memory(void **state)
{
    (void)state;
    struct server server = {0};
    if (is_sanitized())
        skip_because("a sanitizer has its own allocator");
    file_create("data.img", 64 * MIB);
    struct nbd_handle *client = server_start(
        &server, "data=data.img cache=cache.img cache-size=256M create=true cache-kind=hdd "
                 "log-gap=off bypass=off " HOLD_DIRTY);

    uint64_t at_start = own_bytes(&server);
    for (uint64_t at = 0; at < 48 * MIB; at += 32 * KIB)
        client_write(client, 32 * KIB, at, at);
    must("dcdctl drain dcd.ctl");
    for (uint64_t at = 0; at < 48 * MIB; at += 32 * KIB)
        client_expect(client, 32 * KIB, at, at);
    uint64_t at_end = own_bytes(&server);
    server_stop(&server);
    assert_in_range(at_end, 0, at_start + 2 * MIB);
    assert_in_range(at_end, 0, MOST_BYTES);
}

/* The old cache's memory goes before the new one's is taken, and none is left behind. */
static void replacing_takes_no_more_memory(void **state)
{
    (void)state;
    struct server server = {0};
    if (is_sanitized())
        skip_because("a sanitizer has its own allocator");
    file_create("data.img", 64 * MIB);
    struct nbd_handle *client = server_start(
        &server, "data=data.img cache=cache0.img mirror=mirror0.img cache-size=256M create=true "
                 "cache-kind=hdd log-gap=off bypass=off " HOLD_DIRTY);

    uint64_t at_start = resident_bytes(&server, "VmRSS");
    for (unsigned round = 1; round <= REPLACES; round++) {
        for (uint64_t at = 0; at < 8 * MIB; at += 32 * KIB)
            client_write(client, 32 * KIB, at, at + round);
        must("dcdctl replace dcd.ctl mirror=mirror%u.img", round);
        must("dcdctl replace dcd.ctl cache=cache%u.img cache-size=256M cache-kind=hdd", round);
        must("rm cache%u.img mirror%u.img", round - 1, round - 1);
    }
    uint64_t at_end = resident_bytes(&server, "VmRSS");
    uint64_t peak = resident_bytes(&server, "VmHWM");
    uint64_t own = own_bytes(&server);
    server_stop(&server);
    print_message("resident KiB: %" PRIu64 " at the start, %" PRIu64 " at the peak, %" PRIu64
                  " at the end\n",
                  at_start / KIB, peak / KIB, at_end / KIB);
    assert_in_range(own, 0, MOST_BYTES);
    assert_in_range(at_end, 0, at_start + 5 * MIB);
    assert_in_range(peak, 0, at_end + FORMATTING_BYTES);
}

int main(void)
{
    const struct CMUnitTest tests[] = {scratch_test(work_takes_no_more_memory),
                                       scratch_test(replacing_takes_no_more_memory)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
