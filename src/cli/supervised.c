#include "cli/supervised.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "attach/orders.h"
#include "base/error.h"
#include "cli/command.h"
#include "cli/target.h"

#define ORDER_ATTEMPTS 3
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

int supervised_follow(int fd, const char *word, const char *rest, struct dcd_error *error)
{
    int verdict = FAIL(error, -EPIPE, "the supervisor died meanwhile; see `dcdctl list`");
    bool has_interrupted = false;
    struct order reply;
    (void)order_send(fd, word, rest);
    for (int result; (result = order_receive(fd, &reply, TICK_MILLISECONDS)) != -EPIPE;) {
        if (command_interrupted() && !has_interrupted)
            has_interrupted = order_send(fd, ORDER_INTERRUPT, "");
        if (result)
            continue;
        if (strcmp(reply.word, REPLY_SAY) == 0)
            (void)fprintf(stderr, "dcdctl: %s\n", reply.rest);
        else if (verdict == -EPIPE)
            verdict = strcmp(reply.word, REPLY_OK) == 0 ? 0 : FAIL(error, -EIO, "%s", reply.rest);
    }
    close(fd);
    return verdict;
}

int supervised_order(const struct record *record, const char *word, const char *rest,
                     struct dcd_error *error)
{
    int result = -EPIPE;
    for (int attempt = 0; attempt < ORDER_ATTEMPTS && result == -EPIPE; attempt++) {
        int fd = launch_connect(record, error);
        result = fd < 0 ? fd : supervised_follow(fd, word, rest, error);
    }
    return result;
}
