#include "attach/ublk_control.h"

#include <errno.h>
#include <fcntl.h>
#include <stddef.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/error.h"

/* The headers of Linux 6.1 lack three commands, and the encoding that later kernels may demand. */
#define GET_FEATURES 0x13
#define DEL_DEV_ASYNC 0x14
#define UPDATE_SIZE 0x15
#define READING(command) _IOR('u', command, struct ublksrv_ctrl_cmd)
#define WRITING(command) _IOWR('u', command, struct ublksrv_ctrl_cmd)

#define CONTROL_NODE "/dev/ublk-control"
#define ANY_DEVICE UINT32_MAX
#define NO_QUEUE UINT16_MAX

int ublk_control_open(struct ublk_control *control, struct dcd_error *error)
{
    control->fd = open(CONTROL_NODE, O_RDWR | O_CLOEXEC);
    int result = control->fd < 0 ? -errno : 0;
    if (result == -ENOENT || result == -ENODEV || result == -ENXIO)
        return FAIL(error, -ENOENT,
                    "the kernel has no ublk driver, or none within reach of this container; boot "
                    "Linux 6.12 or later, and run `modprobe ublk_drv`");
    if (result)
        return FAIL(error, result,
                    "cannot open " CONTROL_NODE ": %s; run as root, outside any container",
                    strerror(-result));
    result = io_uring_queue_init(1, &control->ring, IORING_SETUP_SQE128);
    if (!result)
        return 0;
    close(control->fd);
    return FAIL(error, result == -EPERM ? -ENOTSUP : result,
                "ublk needs io_uring, which is refused here (%s); %s", strerror(-result),
                result == -ENOMEM
                    ? "free some memory"
                    : "allow it, in kernel.io_uring_disabled or the container's seccomp profile");
}

void ublk_control_close(struct ublk_control *control)
{
    io_uring_queue_exit(&control->ring);
    close(control->fd);
}

static int send_once(struct ublk_control *control, uint32_t command,
                     const struct ublksrv_ctrl_cmd *details)
{
    struct io_uring_cqe *done;
    struct io_uring_sqe *entry = io_uring_get_sqe(&control->ring);
    if (!entry)
        return -EIO;
    io_uring_prep_rw(IORING_OP_URING_CMD, entry, control->fd, NULL, 0, 0);
    entry->cmd_op = command;
    memcpy((char *)entry + offsetof(struct io_uring_sqe, cmd), details, sizeof *details);
    int result = io_uring_submit(&control->ring);
    if (result != 1)
        return result == -ENOMEM ? result : -EIO;
    while ((result = io_uring_wait_cqe(&control->ring, &done)) == -EINTR)
        continue;
    if (result)
        return result;
    result = done->res;
    io_uring_cqe_seen(&control->ring, done);
    return result;
}

static int send_command(struct ublk_control *control, uint32_t command,
                        struct ublksrv_ctrl_cmd details)
{
    int result;
    details.queue_id = NO_QUEUE;
    while ((result = send_once(control, command, &details)) == -EINTR)
        continue;
    return result > 0 ? -EPROTO : result;
}

static struct ublksrv_ctrl_cmd with_buffer(uint32_t number, void *buffer, uint16_t bytes)
{
    return (struct ublksrv_ctrl_cmd){.dev_id = number, .len = bytes, .addr = (uintptr_t)buffer};
}

static struct ublksrv_ctrl_cmd with_pid(uint32_t number, pid_t pid)
{
    return (struct ublksrv_ctrl_cmd){.dev_id = number, .data = {(uint32_t)pid}};
}

int ublk_get_features(struct ublk_control *control, uint64_t *features)
{
    return send_command(control, READING(GET_FEATURES),
                        with_buffer(ANY_DEVICE, features, sizeof *features));
}

int ublk_add(struct ublk_control *control, struct ublksrv_ctrl_dev_info *info)
{
    info->dev_id = ANY_DEVICE;
    return send_command(control, WRITING(UBLK_CMD_ADD_DEV),
                        with_buffer(ANY_DEVICE, info, sizeof *info));
}

int ublk_get_info(struct ublk_control *control, uint32_t number, struct ublksrv_ctrl_dev_info *info)
{
    return send_command(control, READING(UBLK_CMD_GET_DEV_INFO),
                        with_buffer(number, info, sizeof *info));
}

int ublk_set_params(struct ublk_control *control, uint32_t number, struct ublk_params *params)
{
    params->len = sizeof *params;
    return send_command(control, WRITING(UBLK_CMD_SET_PARAMS),
                        with_buffer(number, params, sizeof *params));
}

int ublk_begin_recovery(struct ublk_control *control, uint32_t number)
{
    return send_command(control, WRITING(UBLK_CMD_START_USER_RECOVERY), with_pid(number, 0));
}

int ublk_start(struct ublk_control *control, uint32_t number, pid_t server)
{
    return send_command(control, WRITING(UBLK_CMD_START_DEV), with_pid(number, server));
}

int ublk_resize(struct ublk_control *control, uint32_t number, uint64_t sectors)
{
    return send_command(control, WRITING(UPDATE_SIZE),
                        (struct ublksrv_ctrl_cmd){.dev_id = number, .data = {sectors}});
}

/*
 * Deleting would stop it too, but would wait with a lock that all ublk devices share. The plain
 * form of deleting would also wait for the file system to be unmounted.
 */
int ublk_remove(struct ublk_control *control, uint32_t number)
{
    int result = send_command(control, WRITING(UBLK_CMD_STOP_DEV), with_pid(number, 0));
    return result ? result : send_command(control, READING(DEL_DEV_ASYNC), with_pid(number, 0));
}
