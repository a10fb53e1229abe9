#include "attach/ublk_talk.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/error.h"

#define LINE_BYTES 64

static int hear(int fd, uint64_t deadline, const char *word, struct order *line,
                struct dcd_error *error)
{
    int result;
    do
        result = order_receive(fd, line, clock_milliseconds_until(deadline));
    while (result == -EINTR);
    if (result)
        return FAIL(error, result, "the server did not answer: %s",
                    result == -EPIPE ? "it closed the connection" : "it took too long");
    if (strcmp(line->word, word) != 0)
        return FAIL(error, -EPROTO, "the server said '%.40s'; install dcd again", line->word);
    return 0;
}

static bool is_power_of_two(uint64_t number)
{
    return number && !(number & (number - 1));
}

int ublk_hear_greeting(int fd, uint64_t deadline, struct greeting *greeting,
                       struct dcd_error *error)
{
    struct order line;
    uint64_t *const fields[] = {&greeting->bytes,        &greeting->sector_bytes,
                                &greeting->is_read_only, &greeting->needs_flushes,
                                &greeting->depth,        &greeting->request_bytes};
    int result = hear(fd, deadline, "disk", &line, error);
    if (result)
        return result;
    char *rest = (char *)line.rest;
    for (size_t i = 0; i < COUNT_OF(fields); i++)
        *fields[i] = strtoull(rest, &rest, 10);
    if (!is_power_of_two(greeting->sector_bytes) || greeting->depth < 2 ||
        greeting->depth > UBLK_MAX_QUEUE_DEPTH || greeting->request_bytes < BLOCK_BYTES ||
        greeting->request_bytes > DCD_MAX_REQUEST_BYTES)
        return FAIL(error, -EPROTO, "the server described its disk as '%.100s'; install dcd again",
                    line.rest);
    return 0;
}

int ublk_offer_queue(int fd, uint64_t deadline, const struct ublksrv_ctrl_dev_info *device,
                     bool is_new, struct dcd_error *error)
{
    char text[LINE_BYTES];
    struct order line;
    (void)snprintf(text, sizeof text, "%" PRIu32 " %d %d", device->dev_id, device->queue_depth,
                   is_new);
    if (!order_send(fd, "serve", text))
        return FAIL(error, -EPIPE, "the server died; try again");
    return hear(fd, deadline, "ok", &line, error);
}
