#include "attach/relay.h"

#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <string.h>
#include <sys/stat.h>
#include <syslog.h>
#include <unistd.h>

#include "base/error.h"
#include "os/standard_fds.h"

#define WARNING_TAG "warning: "
#define ERROR_TAG "error: "

static void to_syslog(void *context, enum dcd_log_level level, const char *message)
{
    static const int priorities[] = {
        [DCD_LOG_ERROR] = LOG_ERR, [DCD_LOG_WARNING] = LOG_WARNING, [DCD_LOG_INFO] = LOG_INFO};
    (void)context;
    syslog(priorities[level], "%s", message);
}

int relay_open(struct relay *relay, const struct record *record, int client,
               struct dcd_error *error)
{
    *relay = (struct relay){.reader = -1, .writer = -1, .client = client};
    (void)snprintf(relay->ident, sizeof relay->ident, "dcd-%s", record->name);
    openlog(relay->ident, LOG_PID, LOG_DAEMON);
    relay->messages = messages_create(standard_error_is_null() ? to_syslog : NULL, NULL);
    if (!relay->messages || messages_start(relay->messages))
        return FAIL(error, -ENOMEM, "out of memory or threads; free some and try again");

    /* Each end is also the other, so neither side is harmed when the other dies. */
    struct path fifo = record_path(record, RECORD_LOG);
    if ((mkfifo(fifo.text, 0600) && errno != EEXIST) ||
        (relay->reader = open(fifo.text, O_RDWR | O_NONBLOCK | O_CLOEXEC)) < 0 ||
        (relay->writer = open(fifo.text, O_RDWR | O_CLOEXEC)) < 0)
        return FAIL(error, -EIO, "cannot make %s: %s; check that folder", fifo.text,
                    strerror(errno));
    return 0;
}

void relay_close(struct relay *relay)
{
    messages_destroy(relay->messages, MESSAGES_PATIENCE);
    relay->messages = NULL;
    if (relay->reader >= 0)
        close(relay->reader);
    if (relay->writer >= 0)
        close(relay->writer);
    relay->reader = relay->writer = -1;
}

static bool skip(const char **text, const char *prefix)
{
    bool found = strncmp(*text, prefix, strlen(prefix)) == 0;
    *text += found ? strlen(prefix) : 0;
    return found;
}

static void release_last_error(struct relay *relay)
{
    if (relay->last_error.message[0])
        (void)order_send(relay->client, REPLY_SAY, relay->last_error.message);
    relay->last_error.message[0] = '\0';
}

/* A line may begin "dcd-ublk: ", "nbdkit: dcd: " or "nbdkit: dcd.3: ", which says nothing here. */
static void pass_on(struct relay *relay, const char *line)
{
    if (!skip(&line, "dcd-ublk: ") && skip(&line, "nbdkit: ") && strncmp(line, "dcd", 3) == 0 &&
        strstr(line, ": "))
        line = strstr(line, ": ") + 2;
    const char *text = line;
    if (skip(&text, ERROR_TAG)) {
        release_last_error(relay);
        error_describe(&relay->last_error, "%s", text);
        messages_post_each(relay->messages, DCD_LOG_ERROR, text);
        return;
    }
    (void)order_send(relay->client, REPLY_SAY, line);
    enum dcd_log_level level = skip(&text, WARNING_TAG) ? DCD_LOG_WARNING : DCD_LOG_INFO;
    messages_post(relay->messages, level, text);
}

void relay_pump(struct relay *relay)
{
    char bytes[BLOCK_BYTES];
    for (ssize_t got; (got = read(relay->reader, bytes, sizeof bytes)) > 0;) {
        for (ssize_t i = 0; i < got; i++) {
            if (bytes[i] == '\n') {
                relay->line[relay->line_bytes] = '\0';
                relay->line_bytes = 0;
                pass_on(relay, relay->line);
            } else if (relay->line_bytes < sizeof relay->line - 1) {
                relay->line[relay->line_bytes++] = bytes[i];
            }
        }
    }
}

void relay_note(struct relay *relay, enum dcd_log_level level, const char *format, ...)
{
    char text[DCD_ERROR_BYTES];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    messages_post(relay->messages, level, text);
}

void relay_verdict(struct relay *relay, int result, const struct dcd_error *error)
{
    (void)order_send(relay->client, result ? REPLY_FAIL : REPLY_OK, result ? error->message : "");
}

void relay_hang_up(struct relay *relay)
{
    if (relay->client >= 0)
        close(relay->client);
    relay->client = -1;
}
