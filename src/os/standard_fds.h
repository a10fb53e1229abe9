/* A disk that became descriptor 2 would receive every message meant for standard error. */
#ifndef DCD_OS_STANDARD_FDS_H
#define DCD_OS_STANDARD_FDS_H

#include <stdbool.h>

/*
 * Fills whichever of descriptors 0 to 2 are closed, so that what is opened next lies above them.
 * Reading or writing a filled one still gives EBADF.
 */
int standard_fds_reserve(void);
/* As in a daemon, whose messages then belong in syslog. */
bool standard_error_is_null(void);

#endif
