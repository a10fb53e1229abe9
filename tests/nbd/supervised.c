#include "supervised.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* Every process of the disk has inherited this variable, and no other test's has. */
#define ALL_ITS_PROCESSES                                                                          \
    "grep -lzx \"DCD_TEST_DISK=$SCRATCH\" /proc/[0-9]*/environ 2>/dev/null | cut -d / -f 3"

static bool is_ready(const struct server *disk)
{
    if (!is_running(disk->pid))
        fail_msg("the supervisor has ended:\n%s", file_text(disk->log));
    return access(disk->socket, F_OK) == 0;
}

struct nbd_handle *supervised_start(struct server *disk, const char *format, ...)
{
    char options[COMMAND_BYTES];
    char root[PATH_MAX];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(options, sizeof options, format, arguments);
    va_end(arguments);

    (void)snprintf(root, sizeof root, "%s", must("echo \"$SCRATCH\""));
    setenv("DCD_CONFIG_DIR", root, 1);
    setenv("DCD_RUN_DIR", must("echo \"$SCRATCH/run\""), 1);
    must("printf '%%s\\n' %s >disk.conf", options);
    /* A sanitized plugin needs its nbdkit started in a special way. */
    must("mkdir -p bin && printf '#!/bin/sh\\nPATH=${PATH#*:}\\nexec $NBDKIT \"$@\"\\n' >bin/nbdkit"
         " && chmod +x bin/nbdkit");

    *disk = (struct server){
        .socket = SUPERVISED_FOLDER "/nbd", .control = "disk", .log = "supervisor.log"};
    disk->pid = spawn(disk->log, "env PATH=\"$SCRATCH/bin:$PATH\" DCD_TEST_DISK=\"$SCRATCH\" "
                                 "dcdctl serve disk");
    EVENTUALLY(is_ready(disk));
    return server_connect(disk);
}

pid_t supervised_server(void)
{
    return (pid_t)json_number_at(must("dcdctl status --json disk"), "pid");
}

pid_t supervised_parent(void)
{
    pid_t server = supervised_server();
    return (pid_t)strtol(must("ps -o ppid= -p %d", (int)server), NULL, 10);
}

static bool has_other_server(pid_t old)
{
    const struct outcome *status = run("dcdctl status --json disk");
    return status->status == 0 && json_number_at(status->out, "pid") != (uint64_t)old;
}

static struct nbd_handle *connect_to_successor(struct server *disk, pid_t old)
{
    EVENTUALLY(has_other_server(old));
    return server_connect(disk);
}

struct nbd_handle *supervised_kill(struct server *disk, int signal)
{
    pid_t old = supervised_server();
    assert_int_equal(kill(old, signal), 0);
    server_disconnect(disk);
    return connect_to_successor(disk, old);
}

struct nbd_handle *supervised_restart(struct server *disk)
{
    pid_t old = supervised_server();
    must("PATH=\"$SCRATCH/bin:$PATH\" DCD_TEST_DISK=\"$SCRATCH\" dcdctl restart disk");
    server_disconnect(disk);
    return connect_to_successor(disk, old);
}

void supervised_detach(struct server *disk)
{
    must("dcdctl detach disk");
    server_disconnect(disk);
    assert_string_equal(must("ls -A run"), "");
    EVENTUALLY(!must(ALL_ITS_PROCESSES)[0]);
}

int supervised_teardown(void **state)
{
    /* Each would replace the other, so all are stopped before any is killed. */
    for (int round = 0; round < 10 && must(ALL_ITS_PROCESSES)[0]; round++)
        run("p=$(" ALL_ITS_PROCESSES "); kill -STOP $p; kill -KILL $p; sleep 0.1");
    unsetenv("DCD_RUN_DIR");
    unsetenv("DCD_CONFIG_DIR");
    return scratch_teardown(state);
}
