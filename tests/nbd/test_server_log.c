/* What a failing disk does to the server's log, and a stuck log to the server. */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "far_disk.h"
#include "server.h"

#define FAILING "--filter=error file data.img error-file=broken "

static void failed_requests_do_not_flood_the_log(void **state)
{
    (void)state;
    static char buffer[BLOCK_BYTES];
    struct server server = {0};
    file_create("data.img", 64 * MIB);
    far_start(FAILING "error-pread-rate=1");
    struct nbd_handle *client = server_start(&server, FAR_DISKS);

    must("touch broken");
    for (uint64_t i = 0; i < 500; i++)
        assert_int_equal(nbd_pread(client, buffer, sizeof buffer, 8 * MIB + i * 64 * KIB, 0), -1);
    must("rm broken");
    server_stop(&server);
    assert_in_range(strtoul(must("wc -l <dcd.log"), NULL, 10), 0, 25);
}

static void a_stuck_log_stops_neither_requests_nor_the_drain_at_exit(void **state)
{
    (void)state;
    struct server server = {0};
    file_create("data.img", 64 * MIB);
    far_start(FAILING "error-pwrite-rate=1");
    assert_int_equal(mkfifo("dcd.log", 0600), 0);
    int log = open("dcd.log", O_RDWR | O_NONBLOCK | O_CLOEXEC);
    struct nbd_handle *client = server_start(&server, FAR_DISKS HOLD_DIRTY);
    while (write(log, "x", 1) == 1)
        ;

    must("touch broken && dcdctl set dcd.ctl high-water=70");
    client_write(client, BLOCK_BYTES, 8 * MIB, 1);
    assert_int_not_equal(run("dcdctl drain dcd.ctl")->status, 0);
    client_expect(client, BLOCK_BYTES, 8 * MIB, 1);
    must("rm broken");
    if (is_sanitized()) /* ThreadSanitizer flushes standard error even in _exit */
        spawn("read.log", "cat dcd.log");
    assert_int_equal(server_end(&server, SIGTERM), 0);
    file_expect("data.img", BLOCK_BYTES, 8 * MIB, 1);
    close(log);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(failed_requests_do_not_flood_the_log),
        scratch_test(a_stuck_log_stops_neither_requests_nor_the_drain_at_exit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
