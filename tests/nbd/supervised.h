/* A disk under `dcdctl serve`, in the scratch folder. It has all of the supervisor but a device. */
#ifndef DCD_TESTS_SUPERVISED_H
#define DCD_TESTS_SUPERVISED_H

#include "server.h"

/* The disk is named "disk". Its config file is disk.conf, and its folder this. */
#define SUPERVISED_FOLDER "run/disk"

/* Takes the options, with spaces between. `pid` is the first supervisor, and `log` its output. */
struct nbd_handle *supervised_start(struct server *disk, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
pid_t supervised_server(void);
/* Of the server that runs now. */
pid_t supervised_parent(void);
/* Signals the server, drops its clients, and gives a client of the next. */
struct nbd_handle *supervised_kill(struct server *disk, int signal);
/* The same with `dcdctl restart`. */
struct nbd_handle *supervised_restart(struct server *disk);
/* Must succeed, and leave nothing behind. */
void supervised_detach(struct server *disk);

int supervised_teardown(void **state);
#define supervised_test(test)                                                                      \
    cmocka_unit_test_setup_teardown(test, scratch_setup, supervised_teardown)

#endif
