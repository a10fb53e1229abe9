/* Takes the supervisor's messages and the server's to the log, and to a command that is waiting. */
#ifndef DCD_ATTACH_RELAY_H
#define DCD_ATTACH_RELAY_H

#include "attach/attach.h"
#include "host/host.h"

struct relay {
    struct messages *messages;
    char ident[sizeof "dcd-" + RECORD_NAME_BYTES];
    int reader, writer; /* of the record's FIFO */
    int client;         /* or -1 */
    char line[2 * DCD_ERROR_BYTES];
    size_t line_bytes;
    /* The server's last error. The client sees it as the verdict, or once another follows. */
    struct dcd_error last_error;
};

/* The log is standard error or, if that leads nowhere, syslog. Close it even on failure. */
int relay_open(struct relay *relay, const struct record *record, int client,
               struct dcd_error *error);
void relay_close(struct relay *relay);

/* Passes on what the server has written. Never waits. */
void relay_pump(struct relay *relay);
/* For the log alone. */
void relay_note(struct relay *relay, enum dcd_log_level level, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
/* Tells the client how its order has ended. Only the first verdict counts. */
void relay_verdict(struct relay *relay, int result, const struct dcd_error *error);
void relay_hang_up(struct relay *relay);

#endif
