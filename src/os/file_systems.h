/* Which file system a file is on, and the flags that chattr sets. */
#ifndef DCD_OS_FILE_SYSTEMS_H
#define DCD_OS_FILE_SYSTEMS_H

#include <linux/fs.h>
#include <linux/magic.h>
#include <stdint.h>
#include <sys/ioctl.h>
#include <sys/vfs.h>

#define FUSE_MAGIC 0x65735546
#define ZFS_MAGIC 0x2fc12fc1
#define BCACHEFS_MAGIC 0xca451a4e

/* Both give 0 if they cannot tell. */
static inline uint32_t file_system_of(int fd)
{
    struct statfs status;
    return fstatfs(fd, &status) ? 0 : (uint32_t)status.f_type;
}

static inline unsigned file_flags(int fd)
{
    unsigned flags = 0;
    return ioctl(fd, FS_IOC_GETFLAGS, &flags) ? 0 : flags;
}

#endif
