/*
 * How a command talks to a supervisor. It sends one line. It gets any number of lines to show, and
 * one verdict, and the supervisor hangs up when all is done. The two may be of different releases.
 */
#ifndef DCD_ATTACH_ORDERS_H
#define DCD_ATTACH_ORDERS_H

#include "attach/record.h"

#define ORDER_PING "ping" /* answered once a server is up */
#define ORDER_CONNECT "connect"
#define ORDER_DISCONNECT "disconnect" /* the server stays */
#define ORDER_STOP "stop"
#define ORDER_RESTART "restart" /* and the path of a dcdctl */

#define REPLY_SAY "say"
#define REPLY_OK "ok"
#define REPLY_FAIL "fail"

#define ORDER_BYTES (PATH_MAX + 16)

struct order {
    char word[ORDER_BYTES];
    const char *rest; /* of the line */
};

/* Never waits, so a command that does not read misses lines. Takes -1 for `fd`. */
bool order_send(int fd, const char *word, const char *rest);
/* Gives 0, -EPIPE at the end, -ETIMEDOUT or -EINTR. `milliseconds` may be -1. */
int order_receive(int fd, struct order *order, int milliseconds);

#endif
