#include "steps.h"

#include <errno.h>
#include <stdlib.h>

#include "workload.h"

int write_scattered(struct machine *machine, uint64_t offset, unsigned count)
{
    for (uint64_t i = 0; i < count; i++) {
        int result = checked_write(machine->clients, offset + 2 * i * BLOCK_BYTES, BLOCK_BYTES, 0);
        if (result)
            return result;
    }
    return checked_flush(machine->clients);
}

static void rewrite_elsewhere(struct machine *machine, uint64_t bytes)
{
    const unsigned blocks = 7;
    for (uint64_t done = 0; done < bytes; done += (blocks + 1) * BLOCK_BYTES)
        write_scattered(machine, ELSEWHERE, blocks);
}

void churn(struct machine *machine, uint64_t bytes)
{
    unsigned percent = machine->cut_percent;
    machine->cut_percent = 0;
    rewrite_elsewhere(machine, bytes);
    machine->cut_percent = percent;
}

void lap_the_log(struct machine *machine)
{
    rewrite_elsewhere(machine, machine->scenario.cache_bytes);
}

void leave_the_buffer(struct machine *machine)
{
    churn(machine, machine->scenario.cache_bytes / 4);
}

void warm_up(struct machine *machine, uint64_t offset, uint64_t bytes)
{
    for (int pass = 0; pass < 3; pass++) {
        for (uint64_t left = bytes; left; left -= BLOCK_BYTES)
            checked_read(machine->clients, offset + left - BLOCK_BYTES, BLOCK_BYTES);
        machine_sleep(machine, 2 * SECOND);
    }
}

void cut_often(struct machine *machine)
{
    for (int i = 0; i < (machine->tally->skip_percent ? 1 : 10); i++)
        machine_try_cut(machine);
}

/* A failed flush may leave the commit in the cache, whole. */
void break_cache(struct machine *machine, bool readable)
{
    enum access access = random_chance(&machine->random, 50) ? ACCESS_WRITE : ACCESS_FLUSH;
    machine->cache.faults[access].lasting = -EIO;
    machine->cache.faults[ACCESS_READ].lasting = readable ? 0 : -EIO;
    /* Promise 2 allows for the device's time, and a broken one takes for ever. */
    history_stop_clock(&machine->history, machine_now(machine));
}

void use_and_break_cache(struct machine *machine)
{
    workload_run(machine, (unsigned)random_below(&machine->random, 100));
    if (random_chance(&machine->random, 50))
        checked_drain(machine->clients);
    machine->may_fail = true;
    break_cache(machine, random_chance(&machine->random, 70));
}

void expect_refusal(struct machine *machine)
{
    machine->may_fail = true;
    EXPECT(machine, machine_start(machine) < 0);
    EXPECT(machine, machine->data.accesses[ACCESS_WRITE] == 0);
    EXPECT(machine, machine->cache.accesses[ACCESS_WRITE] == 0);
}

static void note_damage(void *context, uint64_t offset, uint64_t bytes, const char *cause)
{
    struct damage_list *list = context;
    if (!cause[0] || offset + bytes > COUNT_OF(list->named) * SECTOR_BYTES)
        abort();
    list->nameless += bytes == 0;
    for (uint64_t at = offset; at < offset + bytes; at += SECTOR_BYTES) {
        list->sectors += !list->named[at / SECTOR_BYTES];
        list->named[at / SECTOR_BYTES] = true;
    }
}

struct observer damage_observer(struct damage_list *list)
{
    *list = (struct damage_list){0};
    return (struct observer){.damage = note_damage, .damage_context = list};
}
