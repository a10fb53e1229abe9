#include "drive.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "base/checksum.h"
#include "dcd.h"

static struct drive *of(struct device *device)
{
    return (struct drive *)device;
}

static void take_time(struct drive *drive)
{
    uint64_t longest = drive->latency / 2;
    if (random_chance(&drive->random, drive->slow_percent))
        longest *= SLOW_IO_FACTOR;
    scheduler_sleep_until(drive->scheduler, scheduler_now(drive->scheduler) +
                                                random_between(&drive->random, 0, longest));
}

static void check_request(struct drive *drive, const struct io_request *request)
{
    const struct device *device = &drive->device;
    uint64_t unit = request->kind == IO_READ ? SECTOR_BYTES : device->block_bytes;
    uint64_t end = round_up(device->size, device->block_bytes);
    if (!request->bytes || request->offset % unit || request->bytes % unit)
        drive->misused(drive->context, "a request is empty or misaligned");
    if (request->offset >= end || request->bytes > end - request->offset)
        drive->misused(drive->context, "a request lies outside its region");
    if (request->kind == IO_DISCARD && !device->can_discard)
        drive->misused(drive->context, "a discard on a device that has none");
}

static void trace(const struct drive *drive, enum access access, uint64_t offset, uint64_t bytes,
                  int result)
{
    static const char *const names[] = {"read", "write", "flush"};
    char event[128];
    (void)snprintf(event, sizeof event, "%s of sectors %" PRIu64 " to %" PRIu64 " gives %d",
                   names[access], offset / SECTOR_BYTES, (offset + bytes) / SECTOR_BYTES, result);
    drive->trace(drive->context, drive, event);
}

static int next_result(struct drive *drive, enum access access, uint64_t offset, uint64_t bytes)
{
    const struct fault *fault = &drive->faults[access];
    int result = 0;
    if (++drive->accesses[access] == fault->nth)
        result = -EIO;
    bool is_touched =
        !fault->bytes || (offset < fault->offset + fault->bytes && fault->offset < offset + bytes);
    if (fault->lasting && is_touched && (!fault->until || drive->failures < fault->until))
        result = fault->lasting;
    if (access == ACCESS_FLUSH && drive->write_back_fails && drive->medium->unflushed_count)
        result = -EIO;
    if (drive->disconnected)
        result = -ENOTCONN;
    drive->failures += result != 0;
    drive->failed_flushes += access == ACCESS_FLUSH && result && result != -ENOTCONN;
    if (drive->trace)
        trace(drive, access, offset, bytes, result);
    return result;
}

static void read_sectors(struct drive *drive, const struct io_request *request, uint64_t count)
{
    uint64_t first = drive->first_sector + request->offset / SECTOR_BYTES;
    if (request->result) {
        memset(request->buffer, 0xbd, request->bytes);
        return;
    }
    medium_read(drive->medium, request->buffer, first, count);
    memset((char *)request->buffer + count * SECTOR_BYTES, 0,
           request->bytes - count * SECTOR_BYTES);
}

static void write_sectors(struct drive *drive, const struct io_request *request, uint64_t count)
{
    uint64_t first = drive->first_sector + request->offset / SECTOR_BYTES;
    if (request->result)
        count = request->result == -EIO && !drive->faults[ACCESS_WRITE].lasting
                    ? random_between(&drive->random, 0, count)
                    : 0;
    drive->discards += request->kind == IO_DISCARD;
    *(request->kind == IO_DISCARD ? &drive->discarded_bytes : &drive->stored_bytes) +=
        count * SECTOR_BYTES;
    if (request->kind == IO_DISCARD && drive->discards_wear_off) {
        while (count > 0)
            drive->medium->visible[first + --count] = &zero_sector;
    }
    if (!count || (request->kind == IO_DISCARD && random_chance(&drive->random, 50)))
        return;
    medium_write(drive->medium, request->kind == IO_WRITE ? request->buffer : NULL, first, count);
    drive->at_risk(drive->context);
}

static void pause_for(struct drive *drive, uint64_t time)
{
    if (time)
        scheduler_sleep_until(drive->scheduler, scheduler_now(drive->scheduler) + time);
}

static void hold_up(struct drive *drive, uint64_t *delay)
{
    uint64_t time = *delay;
    *delay = 0;
    pause_for(drive, time);
}

static void serve(struct drive *drive, struct io_request *request)
{
    check_request(drive, request);
    if (request->kind == IO_FAST_PUNCH && !drive->device.zeroes_fast) {
        request->result = -ENOTSUP;
        return;
    }
    enum access access = request->kind == IO_READ ? ACCESS_READ : ACCESS_WRITE;
    hold_up(drive, &drive->next_delay[access]);
    if (access == ACCESS_READ)
        pause_for(drive, drive->read_delay);
    if (request->kind == IO_DISCARD)
        pause_for(drive, drive->discard_delay);
    uint64_t inside = drive->device.size - min_u64(request->offset, drive->device.size);
    uint64_t count = min_u64(request->bytes, inside) / SECTOR_BYTES;
    request->result = next_result(drive, access, request->offset, request->bytes);
    if (access == ACCESS_READ)
        read_sectors(drive, request, count);
    else
        write_sectors(drive, request, count);
}

/* Covers only the writes that were done when it began. */
static int flush(struct drive *drive)
{
    uint64_t last_write = drive->medium->writes;
    take_time(drive);
    drive->at_risk(drive->context);
    int result = next_result(drive, ACCESS_FLUSH, 0, 0);
    drive->unheard_failures += result != 0;
    if (result && drive->partner)
        drive->partner->failed_flushes++;
    if (result && drive->write_back_fails)
        medium_abandon_writes(drive->medium);
    else if (result)
        medium_lose_power(drive->medium, &drive->random);
    else
        medium_flush(drive->medium, last_write);
    hold_up(drive, &drive->next_delay[ACCESS_FLUSH]);
    take_time(drive);
    drive->returns_failure = result != 0;
    return result;
}

static int flush_in_turn(struct drive *drive)
{
    struct drive *partner = drive->partner;
    if (partner && drive->is_lost)
        return -EIO;
    if (!partner)
        return flush(drive);
    while (partner->flushing || drive->flushing)
        pause_for(drive, drive->latency / 2);
    drive->flushing = true;
    int result = flush(drive);
    if (result)
        partner->partner_failed = true;
    else if (drive->partner_failed)
        result = -EIO;
    drive->flushing = drive->partner_failed = false;
    return result;
}

static uint32_t sum_of_writes(const struct io_batch *batch)
{
    uint32_t sum = 0;
    for (size_t i = 0; i < batch->count; i++)
        if (batch->requests[i].kind == IO_WRITE)
            sum = checksum_extend(sum, batch->requests[i].buffer, batch->requests[i].bytes);
    return sum;
}

static void finish(struct device *device, struct io_batch *batch)
{
    struct drive *drive = of(device);
    drive->batches_running++;
    uint32_t sum = sum_of_writes(batch);
    uint64_t start = random_below(&drive->random, batch->count + 1);
    bool backwards = random_chance(&drive->random, 50);
    bool failed = false;
    for (size_t i = 0; i < batch->count; i++) {
        size_t index = (start + (backwards ? batch->count - i : i)) % batch->count;
        /* The requests of a batch overlap in time, so a long batch takes little longer. */
        if (i == 0 || random_below(&drive->random, batch->count) < 2)
            take_time(drive);
        serve(drive, &batch->requests[index]);
        failed |= batch->requests[index].result != 0;
    }
    take_time(drive);
    hold_up(drive, &drive->reply_delay);
    if (sum != sum_of_writes(batch) &&
        !(drive->is_dropped && drive->is_dropped(drive->context, drive)))
        drive->misused(drive->context, "a buffer changes while it is being written");
    if (batch->then_flush)
        batch->flush_result = failed ? -ECANCELED : flush_in_turn(drive);
    drive->batches_running--;
}

static int extent(struct device *device, uint64_t offset, uint64_t bytes, uint64_t *length,
                  unsigned *kind)
{
    struct drive *drive = of(device);
    take_time(drive);
    if (drive->disconnected)
        return -ENOTCONN;
    const struct sector **sectors = drive->medium->visible + drive->first_sector;
    bool hole = sectors[offset / SECTOR_BYTES] == &zero_sector;
    uint64_t end = round_down(offset, SECTOR_BYTES) + SECTOR_BYTES;
    while (end < offset + bytes && (sectors[end / SECTOR_BYTES] == &zero_sector) == hole)
        end += SECTOR_BYTES;
    *length = min_u64(end - offset, bytes);
    *kind = hole ? DCD_EXTENT_HOLE | DCD_EXTENT_ZERO : 0;
    take_time(drive);
    return 0;
}

static const char table_magic[8] = "TABLE";

void drive_make_table(struct sector *sector, uint64_t partition_offset)
{
    memcpy(sector->bytes, table_magic, sizeof table_magic);
    memcpy(sector->bytes + sizeof table_magic, &partition_offset, sizeof partition_offset);
}

static int survey(struct device *device, struct survey *found)
{
    struct drive *drive = of(device);
    take_time(drive);
    const uint8_t *table = drive->medium->visible[drive->first_sector]->bytes;
    *found = (struct survey){.partition_count = !memcmp(table, table_magic, sizeof table_magic)};
    memcpy(found->partition_offsets, table + sizeof table_magic, sizeof(uint64_t));
    return drive->disconnected ? -ENOTCONN : 0;
}

static int reconnect(struct device *device)
{
    struct drive *drive = of(device);
    take_time(drive);
    if (drive->batches_running)
        drive->misused(drive->context, "a reconnection while a batch is running");
    if (drive->server_down)
        return -ECONNREFUSED;
    drive->disconnected = false;
    return 0;
}

const struct device_ops local_drive_ops = {.finish = finish, .extent = extent, .survey = survey};
const struct device_ops remote_drive_ops = {
    .finish = finish, .extent = extent, .survey = survey, .reconnect = reconnect};

void drive_lose_server(struct drive *drive)
{
    drive->disconnected = drive->server_down = true;
    medium_lose_power(drive->medium, &drive->random);
}

void drive_fail_all(struct drive *drive, int error)
{
    for (int access = 0; access < ACCESS_COUNT; access++)
        drive->faults[access] = (struct fault){.lasting = error};
}

void drive_lose(struct drive *drive)
{
    drive_fail_all(drive, -EIO);
    drive->is_lost = true;
}

void drive_mend(struct drive *drive)
{
    drive_fail_all(drive, 0);
    drive->server_down = drive->write_back_fails = drive->is_lost = false;
}

uint64_t drive_accesses(const struct drive *drive)
{
    return drive->accesses[ACCESS_READ] + drive->accesses[ACCESS_WRITE] +
           drive->accesses[ACCESS_FLUSH];
}
