/*
 * A place where a descriptor outlives the process that put it there: the queue of a socket that
 * the supervisor, its standby and the server all inherit. A file has its inode.
 */
#ifndef DCD_OS_SHELF_H
#define DCD_OS_SHELF_H

/* These two give the shelf, or a negative errno. */
int shelf_find(const char *folder, const char *name);
/* One that was not inherited is taken from the process of `pidfd`, which may be -1; or else made.
 */
int shelf_provide(const char *folder, const char *name, int pidfd);

/* The shelf keeps a copy of `fd`, in place of what it had. */
int shelf_put(int shelf, int fd);
/* Gives a copy of what the shelf has, or a negative errno. */
int shelf_peek(int shelf);
void shelf_clear(int shelf);

#endif
