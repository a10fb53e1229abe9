/* Commands to the kernel's ublk driver. Each gives 0 or a negative errno. */
#ifndef DCD_ATTACH_UBLK_CONTROL_H
#define DCD_ATTACH_UBLK_CONTROL_H

#include <liburing.h>
#include <linux/ublk_cmd.h>
#include <stdint.h>
#include <sys/types.h>

#include "dcd.h"

/* Requests wait while there is no server, and those in flight are sent again. */
#define UBLK_RECOVERY (UBLK_F_USER_RECOVERY | UBLK_F_USER_RECOVERY_REISSUE)

/* From Linux 6.16, as a feature and as a device's flag. Earlier kernels drop the flag. */
#define UBLK_RESIZING (1ULL << 10)

struct ublk_control {
    int fd;
    struct io_uring ring;
};

/* Loads the driver if need be, and says whether it can recover a device. */
int ublk_check(struct dcd_error *error);

int ublk_control_open(struct ublk_control *control, struct dcd_error *error);
void ublk_control_close(struct ublk_control *control);

int ublk_get_features(struct ublk_control *control, uint64_t *features);
/* The kernel chooses the number, and writes into `info` what it has made. */
int ublk_add(struct ublk_control *control, struct ublksrv_ctrl_dev_info *info);
int ublk_get_info(struct ublk_control *control, uint32_t number,
                  struct ublksrv_ctrl_dev_info *info);
int ublk_set_params(struct ublk_control *control, uint32_t number, struct ublk_params *params);
int ublk_begin_recovery(struct ublk_control *control, uint32_t number);

/* These may wait for requests to the device, and no signal ends that. */
int ublk_start(struct ublk_control *control, uint32_t number, pid_t server);
int ublk_resize(struct ublk_control *control, uint32_t number, uint64_t sectors);
int ublk_remove(struct ublk_control *control, uint32_t number);

#endif
