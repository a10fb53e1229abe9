#include "host/local/local.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "host/probe/probe.h"

/* The descriptor is its own, so that its syncs use up no error that the disk's flush must see. */
struct image_file image_file_open(const struct region *region)
{
    struct place place = place_of_region(region);
    place = place_at_bottom(&place);
    return (struct image_file){
        .fd = place.inode ? open(place.path, O_RDONLY | O_CLOEXEC) : -1,
        .offset = place.offset,
        .writable = region->writable,
    };
}

void image_file_close(struct image_file *image)
{
    if (image->fd >= 0)
        close(image->fd);
    image->fd = -1;
}

int image_file_get(const struct image_file *image, const char *name, char *text, size_t bytes)
{
    if (image->fd < 0)
        return -ENODATA;
    ssize_t length = fgetxattr(image->fd, name, text, bytes - 1);
    if (length < 0)
        return errno == ENOTSUP || errno == ENOSYS ? -ENODATA : -errno;
    text[length] = '\0';
    return 0;
}

int image_file_set(const struct image_file *image, const char *name, const char *text)
{
    if (image->fd < 0)
        return -ENOTSUP;
    if (!image->writable)
        return -EROFS;
    return fsetxattr(image->fd, name, text, strlen(text), 0) || fsync(image->fd) ? -errno : 0;
}

int image_file_remove(const struct image_file *image, const char *name)
{
    char text[2];
    if (image_file_get(image, name, text, sizeof text) == -ENODATA)
        return 0;
    if (!image->writable)
        return -EROFS;
    return fremovexattr(image->fd, name) || fsync(image->fd) ? -errno : 0;
}
