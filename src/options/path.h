/* Paths are made absolute at once, because nbdkit changes directory when it becomes a daemon. */
#ifndef DCD_OPTIONS_PATH_H
#define DCD_OPTIONS_PATH_H

#include "options/options.h"

/*
 * A relative path starts from `folder`, or from the working directory if that is NULL. So does the
 * socket in an NBD URI. Links are kept, so that /dev/disk/by-id names stay in messages.
 */
int path_absolute(const char *path, const char *folder, char absolute[OPTION_VALUE_BYTES]);
/* Does it begin with a scheme, NBD's or another? */
bool is_uri(const char *path);

#endif
