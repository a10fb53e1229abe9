/* The control socket itself: its path, and clients that misbehave. */
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "../unit/dice.h"
#include "control/control.h"
#include "far_disk.h"
#include "os/socket.h"
#include "steady_load.h"

#define DISKS "data=data.img cache=cache.img cache-size=16M create=true "
#define STATUS_REQUEST "{\"command\":\"status\"}\n"
#define DRAIN_REQUEST "{\"command\":\"drain\"}\n"

static struct server server;

static struct nbd_handle *serve(const char *options)
{
    server = (struct server){0};
    file_create("data.img", 64 * MIB);
    return server_start(&server, DISKS "%s", options);
}

static int call(void)
{
    int fd;
    EVENTUALLY((fd = socket_connect(server.control)) != -EAGAIN);
    assert_true(fd >= 0);
    assert_int_equal(fcntl(fd, F_SETFL, 0), 0);
    return fd;
}

static int call_and_say(const char *text, size_t bytes)
{
    int fd = call();
    assert_true(send(fd, text, bytes, MSG_NOSIGNAL) > 0);
    return fd;
}

/* All that the server sends until it hangs up. */
static const char *hear_out(int fd)
{
    static char text[CONTROL_REPLY_BYTES];
    size_t length = 0;
    ssize_t got;

    while ((got = recv(fd, text + length, sizeof text - 1 - length, 0)) > 0)
        length += (size_t)got;
    text[length] = '\0';
    close(fd);
    return text;
}

static const char *ask(const char *text)
{
    return hear_out(call_and_say(text, strlen(text)));
}

static void the_socket_is_private_and_goes_with_the_server(void **state)
{
    (void)state;
    serve("");
    assert_string_equal(must("stat -c %%a dcd.ctl"), "600");

    server_kill(&server);
    assert_contains(run("dcdctl status dcd.ctl")->err, "no longer running");
    server_start(&server, DISKS);
    assert_contains(ask(STATUS_REQUEST), "\"ok\":true");

    server_stop(&server);
    assert_int_equal(access("dcd.ctl", F_OK), -1);
    assert_contains(run("dcdctl status dcd.ctl")->err, "there is no socket at dcd.ctl");
}

static void expect_path_refused(const char *path, const char *cause)
{
    const struct outcome *outcome =
        run("$NBDKIT -U - \"$PLUGIN\" data=other.img cache=other-cache.img control=%s --run true",
            path);
    assert_int_equal(outcome->status, 1);
    assert_contains(outcome->err, cause);
}

static void a_path_in_use_is_left_alone(void **state)
{
    (void)state;
    serve("");
    file_create("other.img", MIB);
    must("dcdctl format data=other.img cache=other-cache.img cache-size=16M");
    must("echo precious > notes; ln -s nowhere link");

    expect_path_refused("dcd.ctl", "a running program listens on");
    expect_path_refused("dcd.sock", "a running program listens on");
    expect_path_refused("notes", "is not a socket");
    expect_path_refused("link", "is not a socket");
    expect_path_refused("missing/ctl", "cannot create the control socket");
    assert_string_equal(file_text("notes"), "precious\n");
    must("dcdctl status dcd.ctl");
    assert_contains(run("dcdctl status dcd.sock")->err, "is an NBD socket");
    assert_contains(run("dcdctl status notes")->err, "is not a socket");

    must("mv notes dcd.ctl");
    server_stop(&server);
    assert_string_equal(file_text("dcd.ctl"), "precious\n");
}

static void a_path_longer_than_an_address_works(void **state)
{
    (void)state;
    file_create("data.img", MIB);
    must("deep=$(printf %%0200d 0); mkdir $deep; $NBDKIT -U - \"$PLUGIN\" " DISKS
         "control=$deep/ctl --run \"nbdinfo --size \\$uri && dcdctl status $deep/ctl\"");
}

static void garbled_requests_are_refused(void **state)
{
    static const char *const cases[][2] = {
        {"\n", "not a request"},
        {"status\n", "not a request"},
        {"[\"status\"]\n", "not a request"},
        {"{\"command\":7}\n", "not a request"},
        {"{\"command\":\"\xff\"}\n", "not a request"},
        {"{\"command\":\"dance\"}\n", "unknown command"},
        {"{\"command\":\"set\"}\n", "must be an object"},
        {"{\"command\":\"set\",\"options\":{\"policy\":1}}\n", "must be a string"},
        {"{\"command\":\"replace\"}\n", "must be an object"},
        {"{\"command\":\"replace\",\"options\":{\"cache\":\"c.img\"}}\n", "an absolute path"},
        {"{\"command\":\"replace\",\"options\":{\"config\":\"-\"}}\n", "reads no config file"},
        {"{\"command\":\"replace\",\"options\":{\"cache\":\"none\"},\"force\":1}\n",
         "true or false"},
        {"{\"command\":\"scrub\"}\nstop\n", "interrupted before it began"},
    };
    char text[2 * CONTROL_REQUEST_BYTES];
    (void)state;

    serve("");
    load_start(&server);
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_contains(ask(cases[i][0]), cases[i][1]);

    (void)snprintf(text, sizeof text, "%*s", CONTROL_REQUEST_BYTES, STATUS_REQUEST);
    assert_contains(ask(text), "\"ok\":true");
    (void)snprintf(text, sizeof text, "%*s", CONTROL_REQUEST_BYTES + 1, STATUS_REQUEST);
    assert_contains(ask(text), "the limit is 4096 bytes");

    memset(text, '[', CONTROL_REQUEST_BYTES);
    text[CONTROL_REQUEST_BYTES - 1] = '\n';
    assert_contains(hear_out(call_and_say(text, CONTROL_REQUEST_BYTES)), "not a request");
    for (int i = 0; i < 200; i++) {
        fill_pattern(text, sizeof text, dice_roll(UINT32_MAX));
        int fd = call_and_say(text, 1 + dice_roll(sizeof text));
        shutdown(fd, SHUT_WR);
        assert_contains(hear_out(fd), "\"ok\":false");
    }
    load_await(100);
    load_stop();
    server_stop(&server);
}

static void slow_and_silent_clients_hold_up_nothing(void **state)
{
    int silent[3 * CONTROL_MOST_CLIENTS];
    (void)state;

    serve("");
    load_start(&server);
    for (size_t i = 0; i < COUNT_OF(silent); i++)
        silent[i] = i % 2 ? call() : call_and_say("{\"comm", 6);
    must("dcdctl status dcd.ctl && dcdctl drain dcd.ctl");
    close(call_and_say(STATUS_REQUEST, strlen(STATUS_REQUEST))); /* gone before its reply */

    int slow = call();
    for (const char *next = STATUS_REQUEST; *next; next++) {
        assert_int_equal(send(slow, next, 1, MSG_NOSIGNAL), 1);
        usleep(2000);
    }
    assert_contains(hear_out(slow), "\"ok\":true");
    load_await(100);
    load_stop();

    assert_contains(hear_out(silent[COUNT_OF(silent) - 1]), "no request came in time");
    silent[COUNT_OF(silent) - 1] = call();
    server_stop(&server);
    for (size_t i = 0; i < COUNT_OF(silent); i++)
        close(silent[i]);
}

static void drains_are_limited_and_end_with_their_clients(void **state)
{
    int drains[CONTROL_MOST_DRAINS];
    int silent[CONTROL_MOST_CLIENTS];
    char first;
    (void)state;

    server = (struct server){0};
    file_create("data.img", 64 * MIB);
    pid_t far = far_start("file data.img");
    client_write(server_start(&server, FAR_DISKS "stall-timeout=200s " HOLD_DIRTY), BLOCK_BYTES,
                 8 * MIB, 1);
    kill(far, SIGSTOP);
    for (size_t i = 0; i < COUNT_OF(drains); i++) {
        drains[i] = call_and_say(DRAIN_REQUEST, strlen(DRAIN_REQUEST));
        assert_int_equal(recv(drains[i], &first, 1, 0), 1);
    }
    assert_contains(ask(DRAIN_REQUEST), "too many drains");
    for (size_t i = 0; i < COUNT_OF(drains); i++)
        close(drains[i]);
    EVENTUALLY(!server_number(&server, "draining"));

    /* Neither a closed sending side nor a crowd of idlers ends a drain. */
    int drain = call_and_say(DRAIN_REQUEST, strlen(DRAIN_REQUEST) - 1);
    shutdown(drain, SHUT_WR);
    assert_int_equal(recv(drain, &first, 1, 0), 1);
    for (size_t i = 0; i < COUNT_OF(silent); i++)
        silent[i] = call();
    assert_true(server_number(&server, "draining"));
    kill(far, SIGCONT);
    assert_contains(hear_out(drain), "\"ok\":true");
    file_expect("data.img", BLOCK_BYTES, 8 * MIB, 1);
    for (size_t i = 0; i < COUNT_OF(silent); i++)
        close(silent[i]);
    server_stop(&server);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(the_socket_is_private_and_goes_with_the_server),
        scratch_test(a_path_in_use_is_left_alone),
        scratch_test(a_path_longer_than_an_address_works),
        load_test(garbled_requests_are_refused),
        load_test(slow_and_silent_clients_hold_up_nothing),
        scratch_test(drains_are_limited_and_end_with_their_clients),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
