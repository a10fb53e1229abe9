/*
 * A remote disk may still carry out a dead server's writes, on top of its successor's. So the
 * connection is kept on a shelf, and the successor first waits for the other side to close it.
 * All of these do nothing where `folder`, the handover's, is NULL.
 */
#ifndef DCD_HOST_NBD_FENCE_H
#define DCD_HOST_NBD_FENCE_H

#include <stdint.h>

/* Before the first write on a connection. */
int remote_fence_raise(const char *folder, int fd);
/* Once no write on it can still be carried out. */
void remote_fence_lower(const char *folder);
/* For the successor. Gives -ETIMEDOUT, or -ENOTRECOVERABLE if the connection is out of reach. */
int remote_fence_pass(const char *folder, uint64_t timeout);

#endif
