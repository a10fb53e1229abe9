#include "client.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "base/checksum.h"

static struct call begin_call(const struct client *client, const char *name, uint64_t offset,
                              uint64_t bytes)
{
    struct machine *machine = client->machine;
    struct call call = {.machine = machine,
                        .name = name,
                        .offset = offset,
                        .bytes = bytes,
                        .first = offset / SECTOR_BYTES,
                        .end = divide_up(offset + bytes, SECTOR_BYTES),
                        .tick = history_tick(&machine->history),
                        .time = machine_now(machine)};
    machine->tally->requests++;
    machine_trace(machine, "%s %" PRIu64 " begins: sectors %" PRIu64 " to %" PRIu64, name,
                  call.tick, call.first, call.end);
    return call;
}

static int end_call(const struct call *call, int result)
{
    struct machine *machine = call->machine;
    machine_trace(machine, "%s %" PRIu64 " gives %d", call->name, call->tick, result);
    machine->longest_request = max_u64(machine->longest_request, machine_now(machine) - call->time);
    if (result && !machine->may_fail)
        machine_fail(machine, "a %s of %" PRIu64 " bytes at %" PRIu64 " failed: %s", call->name,
                     call->bytes, call->offset, strerror(-result));
    return result;
}

static int send_call(struct client *client, struct call call, send_fn *send)
{
    call.send = send;
    client->unanswered = call;
    int result = send(client, &call);
    client->unanswered.send = NULL;
    return result;
}

void client_send_again(struct client *client)
{
    struct call call = client->unanswered;
    if (!call.send)
        return;
    call.machine = client->machine;
    call.time = machine_now(call.machine);
    call.machine->tally->resent++;
    machine_trace(call.machine, "%s %" PRIu64 " is sent again", call.name, call.tick);
    (void)send_call(client, call, call.send);
}

/* The time by which a write that is answered now must be durable without a flush. */
static uint64_t due_time(const struct machine *machine)
{
    const struct scenario *scenario = &machine->scenario;
    const struct settings *settings = &machine->settings;
    const struct fault *faults = machine->cache.faults;
    bool cache_is_broken = faults[ACCESS_WRITE].lasting || faults[ACCESS_FLUSH].lasting;
    if (!machine_logs_all(machine) || cache_is_broken || scenario->slow_percent ||
        machine->may_fail)
        return NEVER;
    /* A full buffer or a checkpoint waits for the mirror. */
    uint64_t mirror = scenario->mirror ? 20 * scenario->data_latency : 0;
    uint64_t pauses = scenario->preempt_percent ? 8 * LONGEST_PAUSE : 0;
    return machine_now(machine) + settings->commit_interval + 12 * scenario->cache_latency +
           pauses + mirror;
}

static unsigned flags_owed(const struct call *call)
{
    return call->flags | (call->machine->settings.flush == FLUSH_ALWAYS ? DCD_FUA : 0);
}

static void end_change(const struct call *call, struct change *change, int result, unsigned flags)
{
    struct machine *machine = call->machine;
    machine->history.time = machine_now(machine);
    history_end(&machine->history, change, result == 0);
    if (result || !(flags & DCD_FUA))
        return;
    if (machine->settings.flush == FLUSH_ORDERED)
        history_fenced(&machine->history, call->tick, change);
    else
        history_make_durable(&machine->history, change);
}

static bool is_partial(uint64_t sector, uint64_t offset, uint64_t bytes)
{
    return sector * SECTOR_BYTES < offset || (sector + 1) * SECTOR_BYTES > offset + bytes;
}

bool client_may_change(const struct client *client, uint64_t offset, uint64_t bytes)
{
    const struct machine *machine = client->machine;
    for (uint64_t sector = offset / SECTOR_BYTES; sector * SECTOR_BYTES < offset + bytes; sector++)
        if (machine->claimed[sector] ||
            (is_partial(sector, offset, bytes) &&
             (machine->may_fail || !history_certain(&machine->history, sector))))
            return false;
    return true;
}

static const struct sector *new_content(const struct call *call, const uint8_t *data,
                                        uint64_t sector)
{
    struct machine *machine = call->machine;
    bool partial = is_partial(sector, call->offset, call->bytes);
    if (!data && !partial)
        return &zero_sector;
    struct sector *content = arena_take(&machine->contents, SECTOR_BYTES);
    if (partial) {
        *content = *history_certain(&machine->history, sector);
        machine->claimed[sector] = true;
    }
    uint64_t from = max_u64(call->offset, sector * SECTOR_BYTES);
    uint64_t to = min_u64(call->offset + call->bytes, (sector + 1) * SECTOR_BYTES);
    memcpy(content->bytes + from % SECTOR_BYTES,
           data ? data + (from - call->offset) : zero_sector.bytes, to - from);
    return content;
}

static int send_put(struct client *client, const struct call *call)
{
    struct machine *machine = client->machine;
    uint64_t offset = call->offset;
    uint64_t bytes = call->bytes;
    unsigned flags = call->flags;
    int result = call->data ? engine_write(machine->engine, call->data, bytes, offset, flags)
                            : engine_zero(machine->engine, bytes, offset, flags);
    end_change(call, call->change, result, flags_owed(call));
    if (call->data)
        call->change->due = due_time(machine);
    if (is_partial(call->first, offset, bytes))
        machine->claimed[call->first] = false;
    if (is_partial(call->end - 1, offset, bytes))
        machine->claimed[call->end - 1] = false;
    return result == -ENOTSUP && flags & DCD_FAST_ZERO ? result : end_call(call, result);
}

int checked_put(struct client *client, const void *data, uint64_t offset, uint64_t bytes,
                unsigned flags)
{
    struct machine *machine = client->machine;
    EXPECT(machine, client_may_change(client, offset, bytes));
    struct call call = begin_call(client, data ? "write" : "zero", offset, bytes);
    call.data = data;
    call.flags = flags;
    call.change = history_begin(&machine->history);
    for (uint64_t sector = call.first; sector < call.end; sector++)
        history_add(&machine->history, call.change, sector, new_content(&call, data, sector));
    return send_call(client, call, send_put);
}

static void end_in_own_checksum(uint8_t *sector)
{
    uint32_t sum = checksum(sector, SECTOR_BYTES - sizeof sum);
    for (size_t i = 0; i < sizeof sum; i++)
        sector[SECTOR_BYTES - sizeof sum + i] = (uint8_t)(sum >> 8 * i);
}

int checked_write(struct client *client, uint64_t offset, uint64_t bytes, unsigned flags)
{
    /* Clients' buffers are not aligned. */
    struct sector *sectors = (struct sector *)(client->buffer + 1);
    for (uint64_t i = 0; i * SECTOR_BYTES < bytes; i++) {
        sector_fill(&sectors[i], ++client->machine->stamp);
        if (client->machine->scenario.collides)
            end_in_own_checksum(sectors[i].bytes);
    }
    return checked_put(client, sectors, offset, bytes, flags);
}

int checked_zero(struct client *client, uint64_t offset, uint64_t bytes, unsigned flags)
{
    return checked_put(client, NULL, offset, bytes, flags);
}

static int send_trim(struct client *client, const struct call *call)
{
    struct machine *machine = client->machine;
    int result = engine_trim(machine->engine, call->bytes, call->offset, call->flags);
    /* A trim that is ignored is no barrier. */
    end_change(call, call->change, result, machine->scenario.zeroes_fast ? flags_owed(call) : 0);
    return end_call(call, result);
}

int checked_trim(struct client *client, uint64_t offset, uint64_t bytes, unsigned flags)
{
    struct machine *machine = client->machine;
    struct call call = begin_call(client, "trim", offset, bytes);
    call.flags = flags;
    call.change = history_begin(&machine->history);
    for (uint64_t sector = call.first; sector < call.end; sector++)
        history_add(&machine->history, call.change, sector,
                    machine->scenario.zeroes_fast ? &zero_sector : NULL);
    return send_call(client, call, send_trim);
}

/* `data` is the reply to the call, or NULL for zeroes. */
static void judge_reply(const struct call *call, const struct sector *data)
{
    struct machine *machine = call->machine;
    /* A local disk whose flush has failed may have dropped bypassed writes. */
    struct owed owed = {call->tick, machine->data.failed_flushes > 0, 0};
    struct dcd_error why;
    for (uint64_t sector = call->first; sector < call->end; sector++)
        if (!history_allows(&machine->history, sector,
                            data ? &data[sector - call->first] : &zero_sector, owed, &why))
            machine_fail(machine, "in %s %" PRIu64 ", %s", call->name, call->tick, why.message);
}

static int read_into(const struct call *call, void *buffer)
{
    memset(buffer, 0xee, call->bytes);
    int result = engine_read(call->machine->engine, buffer, call->bytes, call->offset);
    if (!result)
        judge_reply(call, buffer);
    return end_call(call, result);
}

static int send_read(struct client *client, const struct call *call)
{
    return read_into(call, client->buffer + 1);
}

int checked_read(struct client *client, uint64_t offset, uint64_t bytes)
{
    return send_call(client, begin_call(client, "read", offset, bytes), send_read);
}

int checked_read_all(struct machine *machine)
{
    struct call call = begin_call(machine->clients, "read", 0, machine->scenario.data_bytes);
    return read_into(&call, machine->image);
}

int checked_extent(struct client *client, uint64_t offset, uint64_t bytes)
{
    struct call call = begin_call(client, "extent", offset, bytes);
    uint64_t length = 0;
    unsigned kind = 0;
    int result = engine_extent(client->machine->engine, bytes, offset, &length, &kind);
    EXPECT(client->machine, result || (length > 0 && length <= bytes));
    call.end = (offset + length) / SECTOR_BYTES;
    if (!result && kind & DCD_EXTENT_ZERO)
        judge_reply(&call, NULL);
    return end_call(&call, result);
}

int checked_prefetch(struct client *client, uint64_t offset, uint64_t bytes)
{
    struct call call = begin_call(client, "prefetch", offset, bytes);
    return end_call(&call, engine_prefetch(client->machine->engine, bytes, offset));
}

static int send_flush(struct client *client, const struct call *call)
{
    struct machine *machine = client->machine;
    int result = engine_flush(machine->engine);
    machine->history.time = machine_now(machine);
    if (!result && machine->settings.flush == FLUSH_ORDERED)
        history_fenced(&machine->history, call->tick, NULL);
    else if (!result)
        history_flushed(&machine->history, call->tick);
    return end_call(call, result);
}

int checked_flush(struct client *client)
{
    return send_call(client, begin_call(client, "flush", 0, 0), send_flush);
}

/* Whatever has not been written since the drain began must be on the data disk. */
static void judge_drain(const struct call *call)
{
    struct machine *machine = call->machine;
    struct dcd_error why;
    for (uint64_t sector = 0; sector < machine->history.sectors; sector++)
        if (history_quiet_since(&machine->history, sector, call->tick) &&
            !history_allows(&machine->history, sector, machine->media[0].visible[sector],
                            (struct owed){call->tick, false, 0}, &why))
            machine_fail(machine, "after a drain, on the data disk, %s", why.message);
}

int checked_drain(struct client *client)
{
    struct machine *machine = client->machine;
    struct call call = begin_call(client, "drain", 0, 0);
    machine->draining++;
    int result = engine_drain(machine->engine, &machine->observer, &machine->error);
    machine->draining--;
    if (!result && !machine->data.failed_flushes)
        judge_drain(&call);
    call.time = machine_now(machine);
    return end_call(&call, result);
}
