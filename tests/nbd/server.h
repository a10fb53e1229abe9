/* A real nbdkit with the plugin, in the scratch folder. */
#ifndef DCD_TESTS_SERVER_H
#define DCD_TESTS_SERVER_H

#include <libnbd.h>
#include <signal.h>

#include "scratch.h"

/* Options under which nothing leaves the cache by itself below the high-watermark. */
#define HOLD_DIRTY "idle=off max-dirty-age=off"

#define SERVER_PATH_BYTES 32
#define SERVER_MAX_CLIENTS 8

/* Start with zeroes, or with a name and a wrapper. */
struct server {
    const char *name;                /* "dcd" if NULL; it names the three files */
    const char *wrapper;             /* a command that execs nbdkit, or NULL */
    char socket[SERVER_PATH_BYTES];  /* NAME.sock */
    char control[SERVER_PATH_BYTES]; /* NAME.ctl */
    char log[SERVER_PATH_BYTES];     /* NAME.log: its standard error */
    pid_t pid;
    struct nbd_handle *clients[SERVER_MAX_CLIENTS];
    unsigned client_count;
};

/* Takes the plugin's options, adds `control`, and returns a first client once it is served. */
struct nbd_handle *server_start(struct server *server, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
/* Another client. All send any request as it is, and belong to the server. */
struct nbd_handle *server_connect(struct server *server);
/* nbdkit does not begin to stop while it has a client. */
void server_disconnect(struct server *server);
/* Disconnects, sends the signal, and gives the exit status. */
int server_end(struct server *server, int signal);
/* A normal stop, which must succeed. */
void server_stop(struct server *server);
void server_kill(struct server *server);

/* A number from `dcdctl status --json`. Dots in the path separate nested keys. */
uint64_t server_number(const struct server *server, const char *path);
uint64_t json_number_at(const char *json, const char *path);

#define assert_nbd(call) assert_nbd_at(call, #call, __FILE__, __LINE__)
void assert_nbd_at(int64_t result, const char *call, const char *file, int line);

/* Write and check what fill_pattern makes of the seed. */
void client_write(struct nbd_handle *client, uint64_t bytes, uint64_t offset, uint64_t seed);
void client_expect(struct nbd_handle *client, uint64_t bytes, uint64_t offset, uint64_t seed);
void file_expect(const char *path, uint64_t bytes, uint64_t offset, uint64_t seed);

#endif
