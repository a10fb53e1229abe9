#include "os/shelf.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

#include "os/kernel_file.h"
#include "os/state_folder.h"

#define LABEL_BYTES 32
/* A shelf is among the first descriptors that a supervisor opens. */
#define MOST_FDS 1024

struct parcel {
    char byte;
    struct iovec vector;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
    struct msghdr message;
};

static void parcel_init(struct parcel *parcel)
{
    *parcel = (struct parcel){
        .vector = {&parcel->byte, 1},
        .message = {.msg_iov = &parcel->vector,
                    .msg_iovlen = 1,
                    .msg_control = parcel->control,
                    .msg_controllen = sizeof parcel->control},
    };
}

static bool is_shelf(int fd, uint64_t inode)
{
    struct stat status;
    return fstat(fd, &status) == 0 && S_ISSOCK(status.st_mode) && status.st_ino == inode;
}

int shelf_find(const char *folder, const char *name)
{
    uint64_t inode;
    if (kernel_number(folder, name, &inode))
        for (int fd = 0; fd < MOST_FDS; fd++)
            if (is_shelf(fd, inode))
                return fd;
    return -ENOENT;
}

static int fetch(const char *folder, const char *name, int pidfd)
{
    uint64_t inode;
    if (pidfd < 0 || !kernel_number(folder, name, &inode))
        return -ENOENT;
    for (int theirs = 0; theirs < MOST_FDS; theirs++) {
        int fd = (int)syscall(SYS_pidfd_getfd, pidfd, theirs, 0);
        if (fd >= 0 && is_shelf(fd, inode) && fcntl(fd, F_SETFD, 0) == 0)
            return fd;
        if (fd >= 0)
            close(fd);
    }
    return -ENOENT;
}

/* The kernel picks an address. A datagram socket that is its own peer hears from nobody else. */
static int connect_to_itself(int fd)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    socklen_t bytes = sizeof address;
    if (bind(fd, (struct sockaddr *)&address, sizeof address.sun_family) ||
        getsockname(fd, (struct sockaddr *)&address, &bytes) ||
        connect(fd, (struct sockaddr *)&address, bytes))
        return -errno;
    shelf_clear(fd);
    return 0;
}

static int label(int fd, const char *folder, const char *name)
{
    struct stat status;
    char text[LABEL_BYTES];
    if (fstat(fd, &status))
        return -errno;
    (void)snprintf(text, sizeof text, "%" PRIu64 "\n", (uint64_t)status.st_ino);
    return state_folder_set(folder, name, text);
}

int shelf_provide(const char *folder, const char *name, int pidfd)
{
    int fd = shelf_find(folder, name);
    if (fd < 0)
        fd = fetch(folder, name, pidfd);
    if (fd >= 0)
        return fd;
    fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK, 0);
    if (fd < 0)
        return -errno;
    int result = connect_to_itself(fd);
    if (!result)
        result = label(fd, folder, name);
    if (result)
        close(fd);
    return result ? result : fd;
}

int shelf_put(int shelf, int fd)
{
    struct parcel parcel;
    parcel_init(&parcel);
    struct cmsghdr *header = (struct cmsghdr *)parcel.control;
    header->cmsg_level = SOL_SOCKET;
    header->cmsg_type = SCM_RIGHTS;
    header->cmsg_len = CMSG_LEN(sizeof fd);
    memcpy(CMSG_DATA(header), &fd, sizeof fd);
    shelf_clear(shelf);
    return sendmsg(shelf, &parcel.message, MSG_NOSIGNAL) < 0 ? -errno : 0;
}

int shelf_peek(int shelf)
{
    struct parcel parcel;
    parcel_init(&parcel);
    if (recvmsg(shelf, &parcel.message, MSG_PEEK | MSG_CMSG_CLOEXEC) < 0)
        return -errno;
    int fd = -ENOENT;
    if (parcel.message.msg_controllen >= CMSG_LEN(sizeof fd))
        memcpy(&fd, CMSG_DATA((struct cmsghdr *)parcel.control), sizeof fd);
    return fd;
}

/* A descriptor that is received with no room for it is closed. */
void shelf_clear(int shelf)
{
    char byte;
    while (recv(shelf, &byte, 1, 0) >= 0)
        continue;
}
