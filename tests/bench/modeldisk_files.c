/* The files of a modelled disk. Data moves when a request arrives; only the reply is held back. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/units.h"
#include "modeldisk.h"

#define ATTRIBUTE_SECONDS 86400.0
#define MAX_QUEUED 1024

enum {
    INODE_STATS = FUSE_ROOT_ID + 1,
    INODE_TIMED,
    INODE_FIRST_REGION
};

struct pending {
    struct model_request request;
    fuse_req_t call;
    char data[]; /* of a read */
};

static const struct region *region_of(const struct modeldisk *disk, fuse_ino_t inode)
{
    return inode >= INODE_FIRST_REGION ? &disk->regions[inode - INODE_FIRST_REGION] : NULL;
}

/* Gives NULL past the last file. */
static const char *name_of(const struct modeldisk *disk, fuse_ino_t inode)
{
    if (inode == INODE_STATS)
        return "stats";
    if (inode == INODE_TIMED)
        return "timed";
    return inode - INODE_FIRST_REGION < disk->region_count ? region_of(disk, inode)->name : NULL;
}

static struct stat attributes_of(const struct modeldisk *disk, fuse_ino_t inode)
{
    const struct region *region = region_of(disk, inode);
    struct stat attributes = {.st_ino = inode,
                              .st_mode = inode == FUSE_ROOT_ID ? S_IFDIR | 0755 : S_IFREG | 0644,
                              .st_nlink = 1,
                              .st_uid = getuid(),
                              .st_gid = getgid()};
    if (region != NULL) {
        attributes.st_size = (off_t)region->size;
        attributes.st_blocks = (blkcnt_t)(region->size / SECTOR_BYTES);
    }
    return attributes;
}

static void on_init(void *disk, struct fuse_conn_info *connection)
{
    (void)disk;
    connection->want &= ~(unsigned)(FUSE_CAP_SPLICE_READ | FUSE_CAP_AUTO_INVAL_DATA);
    connection->max_background = MAX_QUEUED;
    connection->congestion_threshold = MAX_QUEUED;
}

static void on_lookup(fuse_req_t call, fuse_ino_t parent, const char *name)
{
    const struct modeldisk *disk = fuse_req_userdata(call);

    (void)parent;
    for (fuse_ino_t inode = INODE_STATS; name_of(disk, inode) != NULL; inode++) {
        if (strcmp(name, name_of(disk, inode)) == 0) {
            fuse_reply_entry(call, &(struct fuse_entry_param){.ino = inode,
                                                              .attr = attributes_of(disk, inode),
                                                              .attr_timeout = ATTRIBUTE_SECONDS,
                                                              .entry_timeout = ATTRIBUTE_SECONDS});
            return;
        }
    }
    fuse_reply_err(call, ENOENT);
}

static void on_getattr(fuse_req_t call, fuse_ino_t inode, struct fuse_file_info *file)
{
    struct stat attributes = attributes_of(fuse_req_userdata(call), inode);

    (void)file;
    fuse_reply_attr(call, &attributes, ATTRIBUTE_SECONDS);
}

/* Like a block device, a file keeps its size. */
static void on_setattr(fuse_req_t call, fuse_ino_t inode, struct stat *attributes, int fields,
                       struct fuse_file_info *file)
{
    (void)attributes;
    (void)fields;
    on_getattr(call, inode, file);
}

static void on_readdir(fuse_req_t call, fuse_ino_t folder, size_t bytes, off_t position,
                       struct fuse_file_info *file)
{
    const struct modeldisk *disk = fuse_req_userdata(call);
    fuse_ino_t inode = INODE_STATS + (fuse_ino_t)position;
    char entry[512];
    size_t length = 0;

    (void)folder;
    (void)file;
    if (name_of(disk, inode) != NULL) {
        struct stat attributes = attributes_of(disk, inode);
        length = fuse_add_direntry(call, entry, sizeof(entry), name_of(disk, inode), &attributes,
                                   position + 1);
    }
    fuse_reply_buf(call, entry, length <= min_u64(bytes, sizeof(entry)) ? length : 0);
}

static void on_open(fuse_req_t call, fuse_ino_t inode, struct fuse_file_info *file)
{
    (void)inode;
    file->direct_io = 1;
    fuse_reply_open(call, file);
}

static void reply(struct pending *pending)
{
    const struct model_request *request = &pending->request;

    if (request->operation == MODEL_READ)
        fuse_reply_buf(pending->call, pending->data, request->bytes);
    else if (request->operation == MODEL_FLUSH)
        fuse_reply_err(pending->call, 0);
    else
        fuse_reply_write(pending->call, request->bytes);
    free(pending);
}

void modeldisk_answer(struct modeldisk *disk)
{
    struct model_request *request;
    while ((request = model_collect(disk->model, disk->now)) != NULL)
        reply(request->context);
}

/* Moves a read's data, and replies now or leaves that to modeldisk_answer. */
static void submit(fuse_req_t call, enum model_operation operation, uint64_t offset, size_t bytes)
{
    struct modeldisk *disk = fuse_req_userdata(call);
    struct pending *pending = malloc(sizeof(*pending) + (operation == MODEL_READ ? bytes : 0));

    if (pending == NULL) {
        fuse_reply_err(call, ENOMEM);
        return;
    }
    pending->call = call;
    pending->request = (struct model_request){
        .operation = operation, .offset = offset, .bytes = bytes, .context = pending};
    if (operation == MODEL_READ &&
        pread(disk->store, pending->data, bytes, (off_t)offset) != (ssize_t)bytes) {
        fuse_reply_err(call, EIO);
        free(pending);
    } else if (disk->timed) {
        model_submit(disk->model, &pending->request, disk->now);
    } else {
        model_count(&disk->untimed, &pending->request);
        reply(pending);
    }
}

static void reply_stats(fuse_req_t call, size_t bytes, off_t offset)
{
    const struct modeldisk *disk = fuse_req_userdata(call);
    struct model_totals timed = model_totals(disk->model);
    const struct model_totals *untimed = &disk->untimed;
    char text[512];

    int length = snprintf(
        text, sizeof(text),
        "{\"reads\": %" PRIu64 ", \"read_bytes\": %" PRIu64 ", \"writes\": %" PRIu64
        ", \"written_bytes\": %" PRIu64 ", \"flushes\": %" PRIu64 ", \"busy_seconds\": %.6f}\n",
        timed.reads + untimed->reads, timed.read_bytes + untimed->read_bytes,
        timed.writes + untimed->writes, timed.written_bytes + untimed->written_bytes,
        timed.flushes + untimed->flushes, (double)timed.busy_time / (double)SECOND);
    /* The text comes in one read, so that it shows one moment. */
    fuse_reply_buf(call, text, offset == 0 ? min_u64((uint64_t)length, bytes) : 0);
}

static size_t bytes_inside(const struct region *region, size_t bytes, off_t offset)
{
    return (uint64_t)offset < region->size ? min_u64(bytes, region->size - (uint64_t)offset) : 0;
}

static void on_read(fuse_req_t call, fuse_ino_t inode, size_t bytes, off_t offset,
                    struct fuse_file_info *file)
{
    const struct modeldisk *disk = fuse_req_userdata(call);
    const struct region *region = region_of(disk, inode);

    (void)file;
    if (inode == INODE_STATS)
        reply_stats(call, bytes, offset);
    else if (inode == INODE_TIMED)
        fuse_reply_buf(call, disk->timed ? "1\n" : "0\n", offset == 0 ? min_u64(bytes, 2) : 0);
    else if (bytes_inside(region, bytes, offset) == 0)
        fuse_reply_buf(call, NULL, 0);
    else
        submit(call, MODEL_READ, region->offset + (uint64_t)offset,
               bytes_inside(region, bytes, offset));
}

static bool punch(const struct modeldisk *disk, uint64_t offset, uint64_t bytes)
{
    return fallocate(disk->store, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)offset,
                     (off_t)bytes) == 0;
}

/* Zeroes become a hole, so that a cache file which is written once in full takes no RAM. */
static bool store(const struct modeldisk *disk, const char *data, size_t bytes, uint64_t offset)
{
    if (data[0] == 0 && memcmp(data, data + 1, bytes - 1) == 0)
        return punch(disk, offset, bytes);
    return pwrite(disk->store, data, bytes, (off_t)offset) == (ssize_t)bytes;
}

static void on_write(fuse_req_t call, fuse_ino_t inode, const char *data, size_t bytes,
                     off_t offset, struct fuse_file_info *file)
{
    struct modeldisk *disk = fuse_req_userdata(call);
    const struct region *region = region_of(disk, inode);

    if (inode == INODE_TIMED && (data[0] == '0' || data[0] == '1')) {
        disk->timed = data[0] == '1';
        fuse_reply_write(call, bytes);
        return;
    }
    if (region == NULL) {
        fuse_reply_err(call, EINVAL);
        return;
    }
    uint64_t start = region->offset + (uint64_t)offset;
    bytes = bytes_inside(region, bytes, offset);
    if (bytes == 0 || !store(disk, data, bytes, start))
        fuse_reply_err(call, ENOSPC);
    else
        submit(call, file->flags & O_DSYNC ? MODEL_WRITE_FUA : MODEL_WRITE, start, bytes);
}

static void on_fsync(fuse_req_t call, fuse_ino_t inode, int data_only, struct fuse_file_info *file)
{
    (void)inode;
    (void)data_only;
    (void)file;
    submit(call, MODEL_FLUSH, 0, 0);
}

/* Flash discards at no cost. A hard disk has no quick way to zero. */
static void on_fallocate(fuse_req_t call, fuse_ino_t inode, int mode, off_t offset, off_t bytes,
                         struct fuse_file_info *file)
{
    const struct modeldisk *disk = fuse_req_userdata(call);
    const struct region *region = region_of(disk, inode);
    int error = EOPNOTSUPP;

    (void)file;
    if (region != NULL && disk->spec.mechanics == NULL && (mode & FALLOC_FL_PUNCH_HOLE)) {
        size_t inside = bytes_inside(region, (size_t)bytes, offset);
        error = inside == 0 || punch(disk, region->offset + (uint64_t)offset, inside) ? 0 : EIO;
    }
    fuse_reply_err(call, error);
}

const struct fuse_lowlevel_ops modeldisk_operations = {
    .init = on_init,
    .lookup = on_lookup,
    .getattr = on_getattr,
    .setattr = on_setattr,
    .readdir = on_readdir,
    .open = on_open,
    .read = on_read,
    .write = on_write,
    .fsync = on_fsync,
    .fallocate = on_fallocate,
};
