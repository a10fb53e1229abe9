#include "api/cache_file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "base/error.h"
#include "base/human.h"
#include "os/file_systems.h"

static int open_folder_of(const char *path)
{
    char copy[OPTION_VALUE_BYTES];
    (void)snprintf(copy, sizeof copy, "%s", path);
    return open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
}

/* A mistyped or absent device must not become a file in RAM. */
static bool names_a_device(const char *path, int folder)
{
    struct stat here;
    struct stat dev;
    struct stat root;
    if (strncmp(path, "/dev/", strlen("/dev/")) == 0 && folder < 0)
        return strncmp(path, "/dev/shm/", strlen("/dev/shm/")) != 0;
    return !fstat(folder, &here) && !stat("/dev", &dev) && !stat("/", &root) &&
           (here.st_dev == dev.st_dev && (dev.st_dev != root.st_dev || here.st_ino == dev.st_ino));
}

static int cannot_create(enum role role, const char *path, int code, struct dcd_error *error)
{
    return FAIL(error, code,
                "cannot create the %s %s: %s; choose a folder that exists, has room, and that "
                "you may write to",
                role_word(role), path, strerror(-code));
}

static int check_room(enum role role, const char *path, int folder, uint64_t bytes,
                      struct dcd_error *error)
{
    struct statvfs status;
    if (fstatvfs(folder, &status) || status.f_blocks == 0)
        return 0;
    uint64_t room = (geteuid() == 0 ? status.f_bfree : status.f_bavail) * status.f_frsize;
    if (bytes <= room)
        return 0;
    return FAIL(error, -ENOSPC,
                "the %s %s needs %s, but its file system has only %s free; make room, or give a "
                "smaller cache-size",
                role_word(role), path, human_bytes(bytes).text, human_bytes(room).text);
}

/*
 * Where files are copied on write, every commit would need free space. The flag against that takes
 * only while the file is empty. Other file systems refuse it, and have no need of it.
 */
static void ask_for_writes_in_place(int fd)
{
    unsigned before = file_flags(fd);
    /* Btrfs judges by the old flags too, so compression has to go first. */
    unsigned plain = before & ~(unsigned)(FS_COMPR_FL | FS_NOCOMP_FL);
    unsigned wanted = plain | FS_NOCOW_FL;
    if (plain != before)
        (void)ioctl(fd, FS_IOC_SETFLAGS, &plain);
    (void)ioctl(fd, FS_IOC_SETFLAGS, &wanted);
}

static int make_file(enum role role, const struct region_options *cache, int folder, bool exists,
                     enum cache_origin *origin, struct dcd_error *error)
{
    uint64_t bytes = cache->size == SETTING_AUTO ? NEW_CACHE_BYTES : cache->size;
    int result = check_room(role, cache->path, folder, bytes, error);
    if (result)
        return result;
    int fd = open(cache->path, O_WRONLY | O_CLOEXEC | (exists ? 0 : O_CREAT | O_EXCL), 0600);
    if (fd < 0)
        return cannot_create(role, cache->path, -errno, error);

    *origin = exists ? CACHE_WAS_EMPTY : CACHE_CREATED;
    ask_for_writes_in_place(fd);
    /* Unless its name is durable too, a power cut could take the cache with its dirty data. */
    if (ftruncate(fd, (off_t)(cache->offset + bytes)) || fsync(fd) ||
        (fsync(folder) && errno != EINVAL))
        result = cannot_create(role, cache->path, -errno, error);
    close(fd);
    return result;
}

static int create(enum role role, const struct region_options *cache, bool exists,
                  enum cache_origin *origin, struct dcd_error *error)
{
    int folder = open_folder_of(cache->path);
    int result = folder < 0 ? -errno : 0;

    if (!exists && names_a_device(cache->path, folder))
        result = FAIL(error, -ENOENT,
                      "the %s device %s does not exist; check the name, and that it is attached",
                      role_word(role), cache->path);
    else if (result)
        result = cannot_create(role, cache->path, result, error);
    else
        result = make_file(role, cache, folder, exists, origin, error);
    if (folder >= 0)
        close(folder);
    return result;
}

int cache_file_ensure(enum role role, const struct region_options *cache, bool may_create,
                      enum cache_origin *origin, struct dcd_error *error)
{
    struct stat status;

    *origin = CACHE_EXISTED;
    may_create = may_create && !cache->partition;
    if (stat(cache->path, &status) == 0) {
        bool needs_size = S_ISREG(status.st_mode) && status.st_size == 0;
        return may_create && needs_size && cache->size != SETTING_AUTO
                   ? create(role, cache, true, origin, error)
                   : 0;
    }
    if (errno != ENOENT)
        return 0; /* opening it will say what is wrong */
    if (lstat(cache->path, &status) == 0)
        return FAIL(error, -ENOENT,
                    "the %s %s is a link to something missing; attach that device or mend the "
                    "link",
                    role_word(role), cache->path);
    if (may_create)
        return create(role, cache, false, origin, error);
    return FAIL(error, -ENOENT,
                "the cache %s does not exist. If it did, bring it back: the data disk may be "
                "incomplete without it. To make a new one, run `dcdctl format` with these "
                "options, or add create=true",
                cache->path);
}

void cache_file_undo(const char *path, enum cache_origin origin)
{
    int fd = origin == CACHE_EXISTED ? -1 : open(path, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return;
    /* Another process may have found the blank file first, and be serving from it. */
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
    if (!fcntl(fd, F_OFD_SETLK, &lock) || (errno != EAGAIN && errno != EACCES))
        (void)!(origin == CACHE_CREATED ? unlink(path) : ftruncate(fd, 0));
    close(fd);
}
