/* A server has its memory from the start, and no more than the manual allows. */
#include <stdlib.h>

#include "server.h"

#define CACHE_BYTES (256 * MIB)

static uint64_t own_bytes(const struct server *server)
{
    return KIB *
           strtoull(must("awk '/^RssAnon/ { print $2 }' /proc/%d/status", server->pid), NULL, 10);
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
    assert_in_range(at_end, 0, 64 * MIB + 24 * CACHE_BYTES / BLOCK_BYTES);
}

int main(void)
{
    const struct CMUnitTest tests[] = {scratch_test(work_takes_no_more_memory)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
