/* How much more memory this process can have. Pages are touched lazily, so malloc cannot tell. */
#ifndef DCD_IO_HOST_MEMORY_H
#define DCD_IO_HOST_MEMORY_H

#include <stdint.h>

struct memory_room {
    uint64_t bytes;
    const char *limit; /* what sets it, for messages */
};

/* `root` is "" but in tests: the folder that holds proc and sys. */
struct memory_room host_memory_room(const char *root);

#endif
