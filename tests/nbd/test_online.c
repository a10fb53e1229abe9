/* dcdctl status, top, set and drain against a live server. */
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "control/status/status.h"
#include "far_disk.h"
#include "options/options.h"
#include "steady_load.h"

#define DISKS "data=data.img cache=cache.img cache-size=16M create=true "
#define SPOT (32 * MIB) /* beyond the load */
#define TMUX "tmux -f /dev/null -S tmux.sock "

static struct server server;

static struct nbd_handle *serve(const char *options)
{
    server = (struct server){0};
    file_create("data.img", 64 * MIB);
    return server_start(&server, DISKS "%s", options);
}

static void finish_under_load(void)
{
    load_await(100);
    load_stop();
    server_stop(&server);
    load_expect_in("data.img");
}

static void status_counts_what_clients_did(void **state)
{
    (void)state;
    struct nbd_handle *client = serve(HOLD_DIRTY " policy=lru");
    for (uint64_t i = 0; i < 4; i++)
        client_write(client, BLOCK_BYTES, SPOT + i % 3 * MIB, i);
    assert_nbd(nbd_flush(client, 0));
    client_expect(client, BLOCK_BYTES, SPOT, 3);

    const char *json = must("dcdctl status dcd.ctl --json");
    assert_contains(json, "\n  \"policy\": \"lru\",\n");
    assert_contains(json, "\n  \"health\": \"ok\",\n");
    assert_int_equal(json_number_at(json, "dirty_bytes"), 3 * BLOCK_BYTES);
    assert_int_equal(json_number_at(json, "client.writes"), 4);
    assert_int_equal(json_number_at(json, "client.absorbed_bytes"), BLOCK_BYTES);
    assert_int_equal(json_number_at(json, "client.read_hits"), 1);
    assert_int_equal(json_number_at(json, "latency.flush.count"), 1);
    assert_int_equal(json_number_at(json, "data.writes"), 0);
    assert_int_equal(json_number_at(json, "data.size_bytes"), 64 * MIB);

    const char *text = must("dcdctl status dcd.ctl");
    assert_contains(text, "Dirty data  12.0 KiB;");
    assert_contains(text, "4 (16.0 KiB); 25% absorbed");
    assert_contains(text, "hits: 100% of reads");

    text = must("dcdctl status --prometheus dcd.ctl | sed \"s|$(pwd -P)|DIR|\"");
    assert_contains(text, "\ndcd_dirty_bytes{socket=\"DIR/dcd.ctl\"} 12288\n");
    assert_contains(text, "\ndcd_client_writes_total{socket=\"DIR/dcd.ctl\"} 4\n");
    assert_contains(text, "request=\"write\",le=\"+Inf\"} 4\n");
    server_stop(&server);
}

static void promtool_accepts_the_metrics(void **state)
{
    (void)state;
    need_program("promtool");
    serve("");
    load_start(&server);
    load_await(100);
    must("odd=$(printf 'a\"b\\\\c\\nd\\377'); ln dcd.ctl \"$odd\" && "
         "dcdctl status --prometheus \"$odd\" > metrics && promtool check metrics < metrics");
    assert_contains(file_text("metrics"), "/a\\\"b\\\\c\\nd?\"}");
    finish_under_load();
}

static void the_manual_and_the_help_are_complete(void **state)
{
    char name[80];
    (void)state;

    must("cp \"$SOURCE/docs/monitoring.md\" manual; dcdctl set --help | tr ',.\\n' '   ' > help");
    for (size_t i = 0; figure_at(i); i++) {
        (void)snprintf(name, sizeof name, "`%s`", figure_at(i)->key);
        assert_contains(file_text("manual"), name);
    }
    for (size_t i = 0; option_at(i); i++) {
        (void)snprintf(name, sizeof name, " %s ", option_at(i)->name);
        if (option_at(i)->live)
            assert_contains(file_text("help"), name);
    }
}

static void wrong_usage_is_explained(void **state)
{
    static const char *const cases[] = {
        "status", "status a b", "status a --jsn",        "status a --json --prometheus",
        "top",    "top a b",    "top a --interval soon", "top a --interval=1ms",
        "set",    "set a",      "set a policy",          "set a =lru",
    };
    (void)state;

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const struct outcome *outcome = run("dcdctl %s", cases[i]);
        assert_int_equal(outcome->status, 2);
        assert_contains(outcome->err, "Usage: dcdctl");
    }
    assert_contains(run("dcdctl top a")->err, "needs a terminal");
    assert_contains(run("dcdctl set a idle=$(printf %%05000d 0)")->err, "the limit is 4096 bytes");
}

static void every_live_option_changes_under_load(void **state)
{
    static const char *const changes[][2] = {
        {"policy", "lru"},         {"high-water", "12%"},      {"low-water", "3%"},
        {"policy", "lst"},         {"policy", "stf"},          {"hot-size", "1M"},
        {"policy", "stack"},       {"policy", "fifo"},         {"policy", "lifo"},
        {"policy", "least-valid"}, {"policy", "wow"},          {"idle", "off"},
        {"max-dirty-age", "1s"},   {"bypass", "4K"},           {"bypass", "off"},
        {"read-cache", "off"},     {"read-cache", "on"},       {"mode", "writethrough"},
        {"mode", "writeback"},     {"commit-interval", "5ms"}, {"stall-timeout", "50s"},
    };
    char shown[80];
    (void)state;

    serve("");
    load_start(&server);
    for (size_t i = 0; i < COUNT_OF(changes); i++) {
        must("dcdctl set dcd.ctl %s=%s", changes[i][0], changes[i][1]);
        (void)snprintf(shown, sizeof shown, "\"%s\": \"%s\"", changes[i][0], changes[i][1]);
        assert_contains(must("dcdctl status --json dcd.ctl"), shown);
        load_await(100);
    }
    assert_true(server_number(&server, "client.bypassed_bytes") > 0);
    assert_true(server_number(&server, "destage.written_bytes") > 0);
    finish_under_load();
}

static void set_applies_all_or_none(void **state)
{
    static const char *const cases[][2] = {
        {"bypass=lots", "bypass"},
        {"polcy=lru", "policy"},
        {"flush=ordered", "restart"},
        {"cache=elsewhere", "restart"},
        {"high-water=20 low-water=30", "low-water"},
    };
    (void)state;

    struct nbd_handle *client = serve(HOLD_DIRTY " policy=lru");
    client_write(client, BLOCK_BYTES, SPOT, 1);
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const struct outcome *outcome =
            run("dcdctl set dcd.ctl policy=wow %s idle=1ms", cases[i][0]);
        assert_int_equal(outcome->status, 1);
        assert_contains(outcome->err, cases[i][1]);
    }
    assert_string_equal(must("dcdctl set dcd.ctl policy=wow idle=1ms"),
                        "policy=wow (was lru)\nidle=1ms (was off)");
    assert_contains(must("dcdctl set dcd.ctl policy=wow"), "Nothing changed");
    EVENTUALLY(server_number(&server, "dirty_bytes") == 0);
    server_stop(&server);
}

static void a_drain_ends_under_constant_load(void **state)
{
    (void)state;
    struct nbd_handle *client = serve(HOLD_DIRTY);
    load_start(&server);
    for (uint64_t round = 1; round <= 3; round++) {
        load_await(300);
        client_write(client, BLOCK_BYTES, SPOT, round);
        assert_contains(must("dcdctl drain dcd.ctl"), "Drained");
        file_expect("data.img", BLOCK_BYTES, SPOT, round);
    }
    finish_under_load();
}

/* Leaves 4 KiB dirty before a data disk that does not answer until it gets SIGCONT. */
static pid_t serve_before_a_stopped_disk(void)
{
    server = (struct server){0};
    file_create("data.img", 64 * MIB);
    pid_t far = far_start("file data.img");
    client_write(server_start(&server, FAR_DISKS "stall-timeout=200s " HOLD_DIRTY), BLOCK_BYTES,
                 SPOT, 1);
    kill(far, SIGSTOP);
    return far;
}

static void a_drain_shows_progress_and_can_be_interrupted(void **state)
{
    (void)state;
    pid_t far = serve_before_a_stopped_disk();
    pid_t drain = spawn("drain.log", "dcdctl drain dcd.ctl");
    EVENTUALLY(strstr(file_text("drain.log"), "Draining: 0%, 0 B of 4.00 KiB"));
    assert_int_equal(end_process(drain, SIGINT), 130);
    assert_null(strchr(file_text("drain.log"), '\r'));
    EVENTUALLY(!server_number(&server, "draining"));

    kill(far, SIGCONT);
    server_stop(&server);
    file_expect("data.img", BLOCK_BYTES, SPOT, 1);
}

static void the_drain_at_exit_can_be_watched_and_called_off(void **state)
{
    (void)state;
    pid_t far = serve_before_a_stopped_disk();
    server_disconnect(&server);
    send_signal(server.pid, SIGTERM);
    EVENTUALLY(server_number(&server, "stopping") && server_number(&server, "draining"));
    assert_contains(must("dcdctl status dcd.ctl"), "Dirty data  4.00 KiB");

    must("dcdctl set dcd.ctl on-exit=keep");
    EVENTUALLY(run("test -e dcd.ctl")->status);
    end_process(far, SIGKILL); /* A drain that went on could not succeed now. */
    assert_int_equal(end_process(server.pid, 0), 0);

    far_start("file data.img");
    must("dcdctl drain data='" FAR_URI "' cache=cache.img");
    file_expect("data.img", BLOCK_BYTES, SPOT, 1);
}

static pid_t start_terminal(const char *command)
{
    need_program("tmux");
    pid_t tmux = spawn("tmux.log", TMUX "-D");
    EVENTUALLY(run("test -S tmux.sock")->status == 0);
    must(TMUX "new-session -d -x 80 -y 24 '%s; echo status $?; exec cat'", command);
    return tmux;
}

static bool screen_shows(const char *pattern)
{
    return run(TMUX "capture-pane -p | grep -E '%s'", pattern)->status == 0;
}

static void a_terminal_gets_a_bar(void **state)
{
    (void)state;
    pid_t far = serve_before_a_stopped_disk();
    pid_t tmux = start_terminal("dcdctl drain dcd.ctl");
    EVENTUALLY(screen_shows("^Draining \\[-+\\] 0%"));
    kill(far, SIGCONT);
    EVENTUALLY(screen_shows("^status 0"));
    assert_true(screen_shows("^Draining \\[#+\\] 100%"));
    end_process(tmux, SIGTERM);
    server_stop(&server);
}

static void top_follows_a_server_through_a_restart(void **state)
{
    static const int sizes[][2] = {{1, 1}, {20, 5}, {40, 14}, {600, 100}, {80, 24}};
    (void)state;

    serve(HOLD_DIRTY);
    pid_t tmux = start_terminal("dcdctl top dcd.ctl --interval 100ms");
    EVENTUALLY(screen_shows("^Dirty 0 B"));
    load_start(&server);
    EVENTUALLY(screen_shows("^write +[1-9]") && screen_shows("^T=+H"));
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        must(TMUX "resize-window -x %d -y %d", sizes[i][0], sizes[i][1]);
        load_await(300);
    }
    EVENTUALLY(screen_shows("^dcd ok") && screen_shows("^q quits"));
    finish_under_load();

    EVENTUALLY(screen_shows("^dcd no answer"));
    server_start(&server, DISKS);
    EVENTUALLY(screen_shows("^dcd ok") && screen_shows("^Dirty 0 B"));
    must(TMUX "send-keys q");
    EVENTUALLY(screen_shows("^status 0"));
    end_process(tmux, SIGTERM);
    server_stop(&server);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        scratch_test(status_counts_what_clients_did),
        load_test(promtool_accepts_the_metrics),
        scratch_test(the_manual_and_the_help_are_complete),
        scratch_test(wrong_usage_is_explained),
        load_test(every_live_option_changes_under_load),
        scratch_test(set_applies_all_or_none),
        load_test(a_drain_ends_under_constant_load),
        scratch_test(a_drain_shows_progress_and_can_be_interrupted),
        scratch_test(the_drain_at_exit_can_be_watched_and_called_off),
        scratch_test(a_terminal_gets_a_bar),
        load_test(top_follows_a_server_through_a_restart),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
