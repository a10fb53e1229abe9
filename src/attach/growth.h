/* Makes the kernel's device as large as its server's disk has become. */
#ifndef DCD_ATTACH_GROWTH_H
#define DCD_ATTACH_GROWTH_H

#include "attach/life.h"

/*
 * The server has `bytes` now. Does nothing if there is no device, or that has them too. After a
 * failure it can be repeated, but life_restore may be due first.
 */
int growth_follow(struct life *life, uint64_t bytes, struct dcd_error *error);

#endif
