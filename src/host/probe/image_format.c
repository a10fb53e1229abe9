#include "host/probe/probe.h"

#include <string.h>

#include "base/units.h"

#define HEAD_BYTES BLOCK_BYTES
/* A trailer takes the last 512 bytes of a file, which a server may have padded to whole sectors. */
#define TRAILER_REACH (2 * SECTOR_BYTES - 1)
#define TAIL_BYTES (3 * SECTOR_BYTES)
#define IN_TRAILER SIZE_MAX

struct magic {
    struct image_format format;
    size_t offset;
    const char *text;
    size_t bytes;
};

#define TEXT(literal) literal, sizeof(literal) - 1

/* The first match counts. LUKS is left out: QEMU knows it, but it is a raw disk's contents. */
static const struct magic magics[] = {
    {{"qcow", "qcow"}, 0, TEXT("QFI\xfb\0\0\0\1")},
    {{"qcow2", "qcow2"}, 0, TEXT("QFI\xfb\0\0\0")},
    {{"QED", "qed"}, 0, TEXT("QED\0")},
    {{"VMDK", "vmdk"}, 0, TEXT("KDMV")},
    {{"VMDK", "vmdk"}, 0, TEXT("COWD")},
    {{"VMDK", "vmdk"}, 0, TEXT("\xbe\xba\xfe\xca\0\0\0\0")},
    {{"VDI", "vdi"}, 64, TEXT("\x7f\x10\xda\xbe")},
    {{"VHD", "vpc"}, 0, TEXT("conectix")},
    {{"VHDX", "vhdx"}, 0, TEXT("vhdxfile")},
    {{"Parallels", "parallels"}, 0, TEXT("WithoutFreeSpace")},
    {{"Parallels", "parallels"}, 0, TEXT("WithouFreSpacExt")},
    {{"Bochs", "bochs"}, 0, TEXT("Bochs Virtual HD Image")},
    {{"cloop", "cloop"}, 0, TEXT("#!/bin/sh\n#V2.0 Format\n")},
    {{"VHD", "vpc"}, IN_TRAILER, TEXT("conectix\0\0\0")},
    {{"DMG", "dmg"}, IN_TRAILER, TEXT("koly\0\0\0\4\0\0\2\0")},
};

static const struct image_format descriptor = {"VMDK", "vmdk"};

struct ends {
    char head[HEAD_BYTES + 1];
    char tail[TAIL_BYTES];
    const char *trailer;
    size_t trailer_bytes;
};

static void read_or_zero(struct device *device, char *buffer, uint64_t bytes, uint64_t offset)
{
    if (device_read(device, buffer, bytes, offset))
        memset(buffer, 0, bytes);
}

static void read_ends(struct device *device, struct ends *ends)
{
    uint64_t end = round_up(device->size, SECTOR_BYTES);
    uint64_t tail_at = end - min_u64(end, TAIL_BYTES);

    *ends = (struct ends){.trailer_bytes = min_u64(device->size, TRAILER_REACH)};
    read_or_zero(device, ends->head, min_u64(end, HEAD_BYTES), 0);
    read_or_zero(device, ends->tail, end - tail_at, tail_at);
    ends->trailer = ends->tail + (device->size - tail_at - ends->trailer_bytes);
}

static bool has_magic(const struct ends *ends, const struct magic *magic)
{
    if (magic->offset == IN_TRAILER)
        return memmem(ends->trailer, ends->trailer_bytes, magic->text, magic->bytes);
    return memcmp(ends->head + magic->offset, magic->text, magic->bytes) == 0;
}

/* A text that names the files of a VMDK. After any comments comes its version. */
static bool is_descriptor(const char *text)
{
    for (text += strspn(text, " \r\n"); *text == '#'; text += strspn(text, " \r\n"))
        text += strcspn(text, "\n");
    return strncmp(text, "version=", strlen("version=")) == 0 && strstr(text, "createType");
}

const struct image_format *image_format_of(struct device *device)
{
    struct ends ends;
    read_ends(device, &ends);
    for (size_t i = 0; i < COUNT_OF(magics); i++)
        if (has_magic(&ends, &magics[i]))
            return &magics[i].format;
    return is_descriptor(ends.head) ? &descriptor : NULL;
}
