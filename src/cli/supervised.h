/* What the commands share that give orders to a disk's supervisor. */
#ifndef DCD_CLI_SUPERVISED_H
#define DCD_CLI_SUPERVISED_H

#include "attach/attach.h"

/* Finds the disk that an argument stands for, and refuses one that has never had a supervisor. */
int supervised_find(const char *argument, struct record *record, enum presence *presence,
                    struct dcd_error *error);

/*
 * Sends an order on `fd`, which it closes, and shows the replies until all is done. Gives -EPIPE if
 * the supervisor died first, and -EINTR if a signal has cut the drain of a stop short.
 */
int supervised_follow(const struct record *record, int fd, const char *word, const char *rest,
                      struct dcd_error *error);
/* The same on a new connection, and again with whichever supervisor takes over. */
int supervised_order(const struct record *record, const char *word, const char *rest,
                     struct dcd_error *error);

#endif
