/*
 * A place where a descriptor outlives the process that put it there: the queue of a socket that
 * the supervisor, its standby and the server all inherit. A file says which socket that is.
 */
#ifndef DCD_IO_SHELF_H
#define DCD_IO_SHELF_H

/* These two give the shelf, or a negative errno. The second makes one if none was inherited. */
int shelf_find(const char *folder, const char *name);
int shelf_provide(const char *folder, const char *name);

/* The shelf keeps a copy of `fd`, in place of what it had. */
int shelf_put(int shelf, int fd);
/* Gives a copy of what the shelf has, or a negative errno. */
int shelf_peek(int shelf);
void shelf_clear(int shelf);

#endif
