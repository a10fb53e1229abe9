/* Recognises the disk images of virtual machines, which are no raw disks. */
#ifndef DCD_IO_IMAGE_FORMAT_H
#define DCD_IO_IMAGE_FORMAT_H

#include "base/device.h"

struct image_format {
    const char *name;   /* for people */
    const char *driver; /* as QEMU's -f takes it */
};

/* Gives NULL for a raw disk, whatever is on that, and for one whose ends cannot be read. */
const struct image_format *image_format_of(struct device *device);

#endif
