/* Making the file of a cache or a mirror, and unmaking it if the command is refused after all. */
#ifndef DCD_API_CACHE_FILE_H
#define DCD_API_CACHE_FILE_H

#include "options/options.h"

enum cache_origin {
    CACHE_EXISTED,
    CACHE_CREATED,
    CACHE_WAS_EMPTY /* a file of no bytes, which now has its size */
};

/* Refuses a missing cache unless `may_create`. A new file is sparse, and for its owner only. */
int cache_file_ensure(enum role role, const struct region_options *cache, bool may_create,
                      enum cache_origin *origin, struct dcd_error *error);
/* Call once this process has closed the file. */
void cache_file_undo(const char *path, enum cache_origin origin);

#endif
