/* What transport.c needs from each of the kernel's drivers, and what it gives them. */
#ifndef DCD_ATTACH_DRIVER_H
#define DCD_ATTACH_DRIVER_H

#include "attach/transport.h"

/* transport.h explains these. Those marked optional may be NULL. */
struct driver {
    enum transport_kind kind;
    /* Whether this kernel can make such a device. The user is root. */
    int (*check)(struct dcd_error *error);
    void (*open)(struct transport *transport);
    int (*add)(struct transport *transport, int fd, uint64_t timeout, struct dcd_error *error);
    int (*join)(struct transport *transport, int fd, uint64_t timeout, struct dcd_error *error);
    void (*tend)(struct transport *transport); /* optional, if `tend_at` is never set */
    int (*remove)(struct transport *transport, struct dcd_error *error);
    int (*check_resize)(const struct transport *transport, struct dcd_error *error); /* optional */
    int (*resize)(const struct transport *transport, uint64_t bytes);
    void (*tune)(const struct transport *transport);
    void (*cut_when_quiet)(const struct transport *transport); /* optional */
};

extern const struct driver nbd_driver;
extern const struct driver ublk_driver;

void driver_load(const char *module);

/* The N of nbdN or ublkbN. */
uint32_t transport_number(const struct transport *transport);
bool transport_is_still_ours(const struct transport *transport);
/* Records the device that has just been made. */
int transport_record(struct transport *transport, const char *prefix, uint32_t number,
                     struct dcd_error *error);
/* Whether a server of such a disk may have the device. */
int transport_admit(const struct transport *transport, uint64_t bytes, bool is_read_only,
                    bool needs_flushes, struct dcd_error *error);
/* Makes a copy of `fd` the connection. */
int transport_keep(struct transport *transport, int fd, struct dcd_error *error);
/* The second is for a device that somebody else has removed. */
void transport_forget(struct transport *transport);
void transport_disown(struct transport *transport);

#endif
