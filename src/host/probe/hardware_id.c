#include "host/probe/probe.h"

#include <fcntl.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>

#include "base/id_hash.h"
#include "os/kernel_file.h"
#include "os/statx.h"

#define NAME_BYTES 512
#define LUKS_PREFIX "CRYPT-LUKS"
#define LUKS_UUID_END (sizeof "CRYPT-LUKS2-" - 1 + 32)

/* Others, such as FAT and many on FUSE, number their files anew at each mount. */
static bool keeps_inode_numbers(const char *path)
{
    static const uint32_t known[] = {
        0x0000ef53, /* ext4 */
        0x58465342, /* XFS */
        0x9123683e, /* Btrfs */
        0xf2f52010, /* F2FS */
        0x2fc12fc1, /* ZFS */
        0xca451a4e, /* bcachefs */
        0x794c7630, /* overlayfs */
        0x01021994, /* tmpfs */
    };
    struct statfs status;
    if (statfs(path, &status))
        return false;
    for (size_t i = 0; i < COUNT_OF(known); i++)
        if ((uint32_t)status.f_type == known[i])
            return true;
    return false;
}

/* The file system's own id is left out: XFS makes it from a device number, which can change. */
static uint64_t id_of_file(const struct place *file)
{
    struct statx status;
    if (!keeps_inode_numbers(file->path) ||
        statx(AT_FDCWD, file->path, 0, STATX_INO | STATX_BTIME, &status) ||
        !(status.stx_mask & STATX_BTIME) || status.stx_ino != file->inode)
        return 0;
    uint64_t born = (uint64_t)status.stx_btime.tv_sec * SECOND + status.stx_btime.tv_nsec;
    return id_hash_number(id_hash_number(0, status.stx_ino), born);
}

/* dm-crypt ends its UUIDs with the mapping's name, which is chosen anew at each opening. */
static void drop_mapping_name(char *uuid)
{
    if (strncmp(uuid, LUKS_PREFIX, strlen(LUKS_PREFIX)) == 0 && strlen(uuid) > LUKS_UUID_END)
        uuid[LUKS_UUID_END] = '\0';
    else if (strncmp(uuid, "CRYPT-", strlen("CRYPT-")) == 0)
        uuid[0] = '\0';
}

uint64_t hardware_id_in_folder(const char *folder)
{
    /* Device-mapper; md; NVMe; SCSI, SATA and USB; virtio; MMC. */
    static const char *const files[] = {"dm/uuid",     "md/uuid", "wwid",
                                        "device/wwid", "serial",  "device/cid"};
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        char name[NAME_BYTES];
        if (!kernel_text(folder, files[i], name, sizeof name))
            continue;
        drop_mapping_name(name);
        if (name[strspn(name, "0- ")])
            return id_hash_text(0, name);
    }
    return 0;
}

static uint64_t id_of_disk(const struct place *disk)
{
    char folder[NAME_BYTES];
    (void)snprintf(folder, sizeof folder, "/sys/dev/block/%u:%u", major(disk->device),
                   minor(disk->device));
    uint64_t id = hardware_id_in_folder(folder);
    /* A table that lies inside the region is the client's to rewrite. */
    return id || disk->offset == 0 ? id : probe_partition_id(disk->path, disk->offset);
}

uint64_t hardware_id_of(const struct place *bottom)
{
    uint64_t id = bottom->inode ? id_of_file(bottom) : id_of_disk(bottom);
    return id ? id_hash_number(id, bottom->offset) : 0;
}
