/* A client that writes, flushes and checks scattered blocks in the background until it is stopped.
 */
#ifndef DCD_TESTS_STEADY_LOAD_H
#define DCD_TESTS_STEADY_LOAD_H

#include "server.h"

#define LOAD_BYTES (16 * MIB) /* it keeps to this much of the disk's start, which is zeroes */

/* One at a time. It makes a connection of its own. */
void load_start(struct server *server);
/* Returns once the load has made this many more writes. */
void load_await(uint64_t writes);
/* Fails the test if any request failed or read the wrong data. */
void load_stop(void);
/* Once stopped: the file holds all that the load wrote. */
void load_expect_in(const char *path);

/* Ends a load that a failed test has left, and does scratch_teardown. */
int load_teardown(void **state);
#define load_test(test) cmocka_unit_test_setup_teardown(test, scratch_setup, load_teardown)

#endif
