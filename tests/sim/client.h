/*
 * Requests that go into the history, and whose replies are judged by it. Each gives the engine's
 * result; an error ends the test unless the machine `may_fail`.
 */
#ifndef DCD_TESTS_SIM_CLIENT_H
#define DCD_TESTS_SIM_CLIENT_H

#include "machine.h"

/* These three take whole sectors. Each sector written is unlike any other. */
int checked_write(struct client *client, uint64_t offset, uint64_t bytes, unsigned flags);
int checked_zero(struct client *client, uint64_t offset, uint64_t bytes, unsigned flags);
int checked_trim(struct client *client, uint64_t offset, uint64_t bytes, unsigned flags);
/* Writes `data`, or zeroes if it is NULL, at any offset. Parts of sectors must be certain. */
int checked_put(struct client *client, const void *data, uint64_t offset, uint64_t bytes,
                unsigned flags);
/* Can the history follow a change to this range now? Not if it must merge with something unsure. */
bool client_may_change(const struct client *client, uint64_t offset, uint64_t bytes);

int checked_read(struct client *client, uint64_t offset, uint64_t bytes);
/* Leaves the clients' buffers alone, since they may hold writes that are to be sent again. */
int checked_read_all(struct machine *machine);
int checked_extent(struct client *client, uint64_t offset, uint64_t bytes);
int checked_prefetch(struct client *client, uint64_t offset, uint64_t bytes);
int checked_flush(struct client *client);
int checked_drain(struct client *client);

/* As the kernel does with a request that a dead server left unanswered, if there is one. */
void client_send_again(struct client *client);

#endif
