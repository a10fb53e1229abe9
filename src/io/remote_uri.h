/* The paths inside an NBD URI. */
#ifndef DCD_IO_REMOTE_URI_H
#define DCD_IO_REMOTE_URI_H

/*
 * A daemon leaves its working directory, and must still find the socket and the keys whenever it
 * reconnects. Gives the URI with such paths put under `directory`, to be freed; or NULL.
 */
char *remote_uri_resolve(const char *uri, const char *directory);

#endif
