/* Checks that a command is refused as it should be. Disks are the scratch folder's *.img files. */
#ifndef DCD_TESTS_REFUSAL_H
#define DCD_TESTS_REFUSAL_H

#include "server.h"

/* Serves for a moment with the options that follow. */
#define SERVE "rm -f once.sock; $NBDKIT -U once.sock --run 'nbdinfo --size \"$uri\"' \"$PLUGIN\" "
#define PAIR "data=data.img cache=cache.img"

/*
 * The status is 1 to 3, there is one line of message with both texts in it, and no disk has
 * changed, come or gone.
 */
void must_refuse(const char *cause, const char *remedy, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Makes data.img and a formatted cache.img, of 16 MiB each. */
void make_pair(void);

/* What leave_dirty writes: the pattern of seed N at dirty_offset(N). */
#define DIRTY_BLOCKS 40
uint64_t dirty_offset(unsigned block);
/* Serves, writes and flushes each block, and stops with all of them only in the cache. */
void leave_dirty(const char *options, int signal);
/* Serves, checks those blocks, and drains. */
void expect_served(const char *options);

/* Where one of those blocks lies in a cache or a mirror of 16 MiB. */
uint64_t place_of_block(const char *path, unsigned block);
void flip_bit(const char *path, uint64_t offset);

#endif
