/* What the supervisor and dcd-ublk say to each other. src/ublk/supervisor.c is the other end. */
#ifndef DCD_ATTACH_UBLK_TALK_H
#define DCD_ATTACH_UBLK_TALK_H

#include <linux/ublk_cmd.h>

#include "attach/attach.h"

/* What a server says of itself. */
struct greeting {
    uint64_t bytes, sector_bytes, is_read_only, needs_flushes, depth, request_bytes;
};

int ublk_hear_greeting(int fd, uint64_t deadline, struct greeting *greeting,
                       struct dcd_error *error);
/* Returns once the server has the queue. Unless the device is new, requests then go on. */
int ublk_offer_queue(int fd, uint64_t deadline, const struct ublksrv_ctrl_dev_info *device,
                     bool is_new, struct dcd_error *error);

#endif
