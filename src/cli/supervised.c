#include "cli/supervised.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "attach/attach.h"
#include "base/error.h"
#include "cli/call.h"
#include "cli/command.h"
#include "cli/target.h"

/* Each restart that is ahead in the queue costs one. */
#define ORDER_ATTEMPTS 30
#define TICK_MILLISECONDS 100

int supervised_find(const char *argument, struct record *record, enum presence *presence,
                    struct dcd_error *error)
{
    int result = target_record(argument, record, error);
    if (result)
        return result;
    *presence = launch_presence(record);
    if (*presence != DISK_UNSUPERVISED)
        return 0;
    return FAIL(error, -ENOTSUP,
                "%s was started by an earlier release, and has no supervisor; unmount it, and use "
                "`systemctl stop dcd@%s` this once",
                record->name, record->name);
}

/* The server then stops in good order, and leaves the rest in the cache. */
static bool call_off_drain(const struct record *record)
{
    json_t *reply = NULL;
    json_t *request = json_pack("{ss s{ss}}", "command", "set", "options", "on-exit", "keep");
    if (call_simply(record_path(record, RECORD_CONTROL).text, request, SECOND, &reply, NULL))
        return false;
    json_decref(reply);
    return true;
}

int supervised_follow(const struct record *record, int fd, const char *word, const char *rest,
                      struct dcd_error *error)
{
    int verdict = FAIL(error, -EPIPE, "the supervisor died meanwhile; see `dcdctl list`");
    bool is_stop = strcmp(word, ORDER_STOP) == 0;
    bool wants_out = false;
    bool is_called_off = false;
    struct order reply;
    (void)order_send(fd, word, rest);
    for (int result; (result = order_receive(fd, &reply, TICK_MILLISECONDS)) != -EPIPE;) {
        wants_out = wants_out || (is_stop && command_take_interruption());
        if (wants_out && !is_called_off)
            is_called_off = call_off_drain(record);
        if (result)
            continue;
        if (strcmp(reply.word, REPLY_SAY) == 0)
            (void)fprintf(stderr, "dcdctl: %s\n", reply.rest);
        else if (verdict == -EPIPE)
            verdict = strcmp(reply.word, REPLY_OK) == 0 ? 0 : FAIL(error, -EIO, "%s", reply.rest);
    }
    close(fd);
    if (is_called_off && verdict == 0)
        return FAIL(
            error, -EINTR,
            "interrupted; the disk is detached, and what was not drained stays safe in the cache");
    return verdict;
}

int supervised_order(const struct record *record, const char *word, const char *rest,
                     struct dcd_error *error)
{
    int result = -EPIPE;
    for (int attempt = 0; attempt < ORDER_ATTEMPTS && result == -EPIPE; attempt++) {
        int fd = launch_connect(record, error);
        result = fd < 0 ? fd : supervised_follow(record, fd, word, rest, error);
    }
    return result;
}
