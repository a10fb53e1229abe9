/* An nbdkit on a Unix socket in the scratch folder, which plays a remote data disk. */
#ifndef DCD_TESTS_FAR_DISK_H
#define DCD_TESTS_FAR_DISK_H

#include "scratch.h"

#define FAR_URI "nbd+unix:///?socket=far.sock"
/* The plugin's options for it. */
#define FAR_DISKS "data='" FAR_URI "' cache=cache.img cache-size=16M create=true "
/* Holds writes in the server until a flush, so that a kill loses them. */
#define FAR_VOLATILE "--filter=cache file data.img cache=writeback"

/* Takes nbdkit's filters, plugin and options, and returns once it listens. */
pid_t far_start(const char *arguments);

#endif
