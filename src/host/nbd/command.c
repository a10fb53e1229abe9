#include "host/nbd/command.h"

#include <errno.h>
#include <string.h>

#include "base/units.h"

#define LARGEST_QUERY_BYTES GIB

static bool needs_buffer(const struct remote_link *link, enum io_kind kind)
{
    if (kind == IO_ZERO || kind == IO_PUNCH)
        return !link->can_zero;
    return kind == IO_READ || kind == IO_WRITE;
}

/* Zeroing keeps to the server's largest write too: some servers get longer ones wrong. */
static uint64_t largest_piece(const struct remote_link *link, enum remote_task task,
                              enum io_kind kind)
{
    if (task == REMOTE_EXTENT)
        return LARGEST_QUERY_BYTES;
    return needs_buffer(link, kind) ? min_u64(link->largest_bytes, REMOTE_BUFFER_BYTES)
                                    : link->largest_bytes;
}

void remote_command_prepare(struct remote_command *command, const struct remote_link *link,
                            enum remote_task task, const struct io_request *rest)
{
    uint64_t alignment = task == REMOTE_EXTENT ? max_u64(link->alignment_bytes, SECTOR_BYTES)
                                               : link->alignment_bytes;
    uint64_t skipped = rest->offset % alignment;
    uint64_t useful = min_u64(rest->bytes, largest_piece(link, task, rest->kind) - skipped);
    uint64_t offset = rest->offset - skipped;
    uint64_t end = min_u64(round_up(rest->offset + useful, alignment),
                           round_down(link->export_bytes, link->alignment_bytes));

    *command = (struct remote_command){
        .buffer = command->buffer,
        .task = task,
        .kind = rest->kind,
        .offset = offset,
        .bytes = end - offset,
        .skipped_bytes = skipped,
        .useful_bytes = useful,
        .memory = rest->buffer,
    };
}

uint64_t remote_command_buffer_bytes(const struct remote_command *command,
                                     const struct remote_link *link)
{
    return command->task == REMOTE_TRANSFER && needs_buffer(link, command->kind) ? command->bytes
                                                                                 : 0;
}

static int note_extent(void *context, const char *meta_context, uint64_t offset, uint32_t *entries,
                       size_t entry_count, int *error)
{
    struct remote_command *command = context;
    (void)offset;
    (void)error;

    if (entry_count >= 2 && strcmp(meta_context, LIBNBD_CONTEXT_BASE_ALLOCATION) == 0)
        command->extent = (struct remote_extent){
            .length = entries[0],
            .kind = (entries[1] & LIBNBD_STATE_HOLE ? DCD_EXTENT_HOLE : 0) |
                    (entries[1] & LIBNBD_STATE_ZERO ? DCD_EXTENT_ZERO : 0),
        };
    return 0;
}

static int64_t send_transfer(struct remote_command *command, const struct remote_link *link,
                             nbd_completion_callback done)
{
    struct nbd_handle *nbd = link->nbd;
    uint64_t bytes = command->bytes;
    uint64_t offset = command->offset;

    if (command->kind == IO_READ)
        return nbd_aio_pread(nbd, command->buffer, bytes, offset, done, 0);
    if (needs_buffer(link, command->kind)) {
        if (command->kind == IO_WRITE)
            memcpy(command->buffer, command->memory, bytes);
        else
            memset(command->buffer, 0, bytes);
        return nbd_aio_pwrite(nbd, command->buffer, bytes, offset, done, 0);
    }
    if (command->kind == IO_DISCARD)
        return nbd_aio_trim(nbd, bytes, offset, done, 0);
    if (command->kind == IO_FAST_PUNCH)
        return nbd_aio_zero(nbd, bytes, offset, done, LIBNBD_CMD_FLAG_FAST_ZERO);
    return nbd_aio_zero(nbd, bytes, offset, done,
                        command->kind == IO_ZERO ? LIBNBD_CMD_FLAG_NO_HOLE : 0);
}

int remote_command_send(struct remote_command *command, const struct remote_link *link,
                        nbd_completion_callback done)
{
    int64_t cookie;

    /* Only what merely looks may be widened. */
    if (remote_command_changes_disk(command) && command->bytes != command->useful_bytes)
        return -EINVAL;

    if (command->task == REMOTE_FLUSH) {
        cookie = nbd_aio_flush(link->nbd, done, 0);
    } else if (command->task == REMOTE_EXTENT) {
        nbd_extent_callback found = {.callback = note_extent, .user_data = command};
        cookie = nbd_aio_block_status(link->nbd, command->bytes, command->offset, found, done,
                                      LIBNBD_CMD_FLAG_REQ_ONE);
    } else {
        cookie = send_transfer(command, link, done);
    }
    if (cookie >= 0)
        return 0;
    int number = nbd_get_errno();
    if (!remote_link_is_alive(link))
        return -ENOTCONN;
    return number ? -number : -EIO;
}

/* Calling a range data is always safe, and serves where the answer ends before the range begins. */
static struct remote_extent useful_extent(const struct remote_command *command)
{
    if (command->extent.length <= command->skipped_bytes)
        return (struct remote_extent){.length = command->useful_bytes};
    return (struct remote_extent){
        .length = min_u64(command->extent.length - command->skipped_bytes, command->useful_bytes),
        .kind = command->extent.kind,
    };
}

void remote_command_deliver(const struct remote_command *command)
{
    if (command->task == REMOTE_EXTENT)
        *(struct remote_extent *)command->memory = useful_extent(command);
    else if (command->task == REMOTE_TRANSFER && command->kind == IO_READ)
        memcpy(command->memory, command->buffer + command->skipped_bytes, command->useful_bytes);
}

bool remote_command_changes_disk(const struct remote_command *command)
{
    return command->task == REMOTE_TRANSFER && command->kind != IO_READ;
}
