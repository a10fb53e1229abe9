#include "cli/call.h"

#include <errno.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "attach/attach.h"
#include "base/error.h"
#include "cli/command.h"
#include "control/status/status.h"
#include "os/socket.h"

/* Patience is counted in ticks, so that time spent stopped by Ctrl-Z does not use it up. */
#define TICK_MILLISECONDS 100
#define TICK (TICK_MILLISECONDS * MILLISECOND)

static int explain_silence(const struct call *call, struct dcd_error *error)
{
    return FAIL(error, -ETIMEDOUT, "no answer on %s; the server may be stopped or still starting",
                call->path);
}

static int explain_no_connection(const struct call *call, int code, struct dcd_error *error)
{
    const char *path = call->path;
    struct stat found;

    const struct record *record = &call->target.record;
    if (code == -EINTR)
        return FAIL(error, code, "interrupted");
    if (code == -EAGAIN)
        return explain_silence(call, error);
    if (record->name[0] && record_has_failed(record, error))
        return code;
    if (record->name[0] && code != -EACCES)
        return FAIL(error, code, "%s has no server; see `dcdctl list`, and try `dcdctl restart`",
                    path);
    if (code == -ENOENT)
        return FAIL(error, code,
                    "there is no socket at %s, nor such a disk; see `dcdctl list`, or start the "
                    "server with control=%s",
                    path, path);
    if (code == -EACCES)
        return FAIL(error, code, "only the owner of %s may use it; run dcdctl as that user or root",
                    path);
    if (stat(path, &found) == 0 && !S_ISSOCK(found.st_mode))
        return FAIL(error, code,
                    "%s is not a socket; give the path of the server's control= option", path);
    if (code == -ECONNREFUSED)
        return FAIL(error, code, "the server that made %s is no longer running; start it again",
                    path);
    return FAIL(error, code, "cannot connect to %s: %s", path, strerror(-code));
}

/* A supervised disk that has no server is about to get one. */
static int connect_once(const struct target *target)
{
    int fd = socket_connect(target->socket.text);
    bool is_between_servers = (fd == -ENOENT || fd == -ECONNREFUSED) && target->record.name[0] &&
                              launch_presence(&target->record) == DISK_SUPERVISED;
    return is_between_servers ? -EAGAIN : fd;
}

static int connect_patiently(const struct call *call)
{
    int fd = connect_once(&call->target);
    for (uint64_t waited = 0; fd == -EAGAIN && waited < call->patience; waited += TICK) {
        if (command_interrupted())
            return -EINTR;
        (void)poll(NULL, 0, TICK_MILLISECONDS);
        fd = connect_once(&call->target);
    }
    return fd;
}

int call_begin(struct call *call, const char *path, json_t *request, uint64_t patience,
               struct dcd_error *error)
{
    char line[CONTROL_REQUEST_BYTES];
    size_t bytes = json_dumpb(request, line, sizeof line, JSON_COMPACT);
    json_decref(request);

    *call = (struct call){.path = path, .patience = patience, .fd = -1};
    if (bytes == 0)
        return FAIL(error, -ENOMEM, "too little memory");
    if (bytes >= sizeof line)
        return FAIL(error, -E2BIG, "the request is too long; the limit is %d bytes",
                    CONTROL_REQUEST_BYTES);
    line[bytes++] = '\n';

    int result = target_find(path, &call->target, error);
    if (result)
        return result;
    call->fd = connect_patiently(call);
    if (call->fd < 0)
        return explain_no_connection(call, call->fd, error);
    /* A new socket has room for a whole request. */
    if (send(call->fd, line, bytes, MSG_NOSIGNAL) != (ssize_t)bytes)
        return FAIL(error, -EPIPE, "the server on %s hung up; try again", path);
    return 0;
}

static int receive_more(struct call *call, struct dcd_error *error)
{
    for (uint64_t waited = 0; waited < call->patience; waited += TICK) {
        if (command_interrupted())
            return FAIL(error, -EINTR, "interrupted");
        struct pollfd wait = {.fd = call->fd, .events = POLLIN};
        if (poll(&wait, 1, TICK_MILLISECONDS) <= 0)
            continue;
        ssize_t got = recv(call->fd, call->received + call->received_bytes,
                           sizeof call->received - call->received_bytes, 0);
        if (got <= 0)
            return FAIL(error, -ECONNRESET,
                        "the server on %s went away before it had finished; see its log",
                        call->path);
        call->received_bytes += (size_t)got;
        return 0;
    }
    return explain_silence(call, error);
}

static int explain_stranger(const struct call *call, struct dcd_error *error)
{
    bool speaks_nbd = call->received_bytes >= 3 && memcmp(call->received, "NBD", 3) == 0;
    return FAIL(error, -EPROTO, "%s is %s; give the path of the server's control= option",
                call->path, speaks_nbd ? "an NBD socket" : "not dcd's control socket");
}

int call_receive(struct call *call, json_t **reply, struct dcd_error *error)
{
    const char *newline = memchr(call->received, '\n', call->received_bytes);
    while (!newline) {
        int result = receive_more(call, error);
        if (result)
            return result;
        newline = memchr(call->received, '\n', call->received_bytes);
        if (call->received[0] != '{' || (!newline && call->received_bytes == CONTROL_REPLY_BYTES))
            return explain_stranger(call, error);
    }

    size_t bytes = (size_t)(newline + 1 - call->received);
    *reply = json_loadb(call->received, bytes, 0, NULL);
    if (!*reply)
        return explain_stranger(call, error);
    call->received_bytes -= bytes;
    memmove(call->received, call->received + bytes, call->received_bytes);
    return 0;
}

void call_end(struct call *call)
{
    if (call->fd >= 0)
        close(call->fd);
}

int call_simply(const char *path, json_t *request, uint64_t patience, json_t **reply,
                struct dcd_error *error)
{
    struct call call;

    int result = call_begin(&call, path, request, patience, error);
    if (!result)
        result = call_receive(&call, reply, error);
    if (!result && !status_flag(*reply, "ok")) {
        const char *refusal = status_string(*reply, "error");
        result = refusal[0] ? FAIL(error, -EINVAL, "%s", refusal) : explain_stranger(&call, error);
        json_decref(*reply);
    }
    call_end(&call);
    return result;
}

int call_status(const char *path, uint64_t patience, json_t **status, struct dcd_error *error)
{
    json_t *reply = NULL;

    int result = call_simply(path, json_pack("{ss}", "command", "status"), patience, &reply, error);
    if (result)
        return result;
    *status = json_incref(json_object_get(reply, "status"));
    json_decref(reply);
    return *status ? 0 : FAIL(error, -EPROTO, "the answer on %s holds no status", path);
}
