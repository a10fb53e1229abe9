/* Short texts kept in the extended attributes of a data disk's file, so that they travel with it.
 */
#ifndef DCD_IO_IMAGE_FILE_H
#define DCD_IO_IMAGE_FILE_H

#include "io/region.h"

struct image_file {
    int fd;          /* -1 if the disk is not a file, nor a loop device on one */
    uint64_t offset; /* of the region in that file */
    bool writable;
};

struct image_file image_file_open(const struct region *region);
void image_file_close(struct image_file *image);

/* Gives -ENODATA if there is no such text, or could be none. */
int image_file_get(const struct image_file *image, const char *name, char *text, size_t bytes);
/* Both are durable on success. Removing what is not there touches nothing. */
int image_file_set(const struct image_file *image, const char *name, const char *text);
int image_file_remove(const struct image_file *image, const char *name);

#endif
