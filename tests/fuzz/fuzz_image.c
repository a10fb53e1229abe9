/*
 * Hostile caches. An input picks one of a few sound caches and lists changes to its superblocks,
 * summaries and headers. Their checksums are then repaired, so that the changes get past them.
 * The engine may refuse the result or serve it. It may not crash, hang, leak, take much memory,
 * break its own tables, or send a request outside its two regions.
 */
#include <stdlib.h>
#include <string.h>

#include "../sim/steps.h"
#include "../sim/workload.h"
#include "base/checksum.h"
#include "format/format.h"

#define SAMPLES 4
#define MOST_BLOCKS 256
#define MOST_MEMORY_BYTES (16 * MIB)

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

struct sample {
    struct machine *machine;
    uint64_t blocks[MOST_BLOCKS]; /* the first sector of each block that has a structure */
    size_t block_count;
};

struct edit {
    uint8_t block, how, place, value;
};

static struct tally tally;

static void use_the_cache(struct machine *machine)
{
    machine_boot(machine);
    workload_run(machine, 60);
    checked_drain(machine->clients);
    warm_up(machine, 0, 4 * BLOCK_BYTES);
    checked_zero(machine->clients, 16 * BLOCK_BYTES, 8 * BLOCK_BYTES, 0);
    checked_write(machine->clients, 19 * BLOCK_BYTES + SECTOR_BYTES, 2 * BLOCK_BYTES, DCD_FUA);
    checked_write(machine->clients, 0, BLOCK_BYTES, DCD_FUA);
    if (machine->scenario.seed % 2)
        machine_stop(machine);
}

static void make_sample(struct sample *sample, uint64_t seed)
{
    struct scenario scenario = scenario_plain(seed);
    scenario.data_bytes = scenario.hot_bytes = 128 * KIB;
    scenario.hot_offset = 0;
    scenario.preempt_percent = 0;
    scenario.settings.read_cache = READ_CACHE_ON;
    scenario.settings.on_exit = EXIT_KEEP;
    scenario.data_block_bytes = seed & 2 ? BLOCK_BYTES : SECTOR_BYTES;
    sample->machine = machine_create(&scenario, &tally);
    machine_run(sample->machine, use_the_cache);
    machine_lose_power(sample->machine);

    const struct medium *cache = &sample->machine->media[1];
    for (uint64_t sector = 0; sector < cache->sectors; sector += BLOCK_SECTORS)
        if (memcmp(cache->safe[sector], "DCD", 3) == 0)
            sample->blocks[sample->block_count++] = sector;
}

static void repair_checksum(uint8_t *block)
{
    bool super = block[3] == 'C';
    uint64_t entries = block[58] | (unsigned)block[59] << 8;
    uint64_t at = super ? 8 : 4;
    uint64_t end = super ? BLOCK_BYTES : min_u64(FRAME_BYTES + entries * ENTRY_BYTES, BLOCK_BYTES);
    uint32_t sum = checksum(block + at + 4, end - at - 4);
    for (unsigned i = 0; i < 4; i++)
        block[at + i] = (uint8_t)(sum >> 8 * i);
}

static void edit_block(struct medium *cache, uint64_t sector, const struct edit *edit)
{
    uint8_t block[BLOCK_BYTES];
    medium_read(cache, block, sector, BLOCK_SECTORS);
    uint8_t *byte = block + edit->place + (edit->how & 4 ? 256 : 0);
    *byte = edit->how & 1 ? (uint8_t)(*byte + edit->value) : edit->value;
    if (edit->how & 2)
        memset(byte, *byte, 4);
    if (edit->how < 0xf0)
        repair_checksum(block);
    medium_write(cache, block, sector, BLOCK_SECTORS);
}

static void serve(struct machine *machine)
{
    uint64_t bytes = machine->scenario.data_bytes;
    (void)engine_read(machine->engine, machine->image, bytes, 0);
    (void)engine_write(machine->engine, machine->image, bytes / 2, SECTOR_BYTES, DCD_FUA);
    (void)engine_zero(machine->engine, BLOCK_BYTES, bytes - BLOCK_BYTES, 0);
    machine_audit(machine);
    (void)machine_status(machine);
    machine->settings.on_exit = EXIT_DRAIN;
    machine_reconfigure(machine);
    (void)machine_stop(machine);
}

static void check(struct machine *machine, unsigned flags)
{
    struct engine_setup setup = machine_setup(machine);
    struct engine *engine = NULL;
    if (engine_open(&setup, flags, &engine, &machine->error))
        return;
    struct engine_status status;
    engine_status(engine, &status);
    (void)engine_check(engine, NULL, &machine->error);
    (void)engine_close(engine, NULL, &machine->error);
}

static void meet_the_image(struct machine *machine)
{
    machine->may_fail = true;
    check(machine, ENGINE_INSPECT);
    EXPECT(machine, !machine->cache.accesses[ACCESS_WRITE]);
    if (machine_start(machine)) {
        EXPECT(machine, !machine->cache.accesses[ACCESS_WRITE]);
        EXPECT(machine, !machine->data.accesses[ACCESS_WRITE]);
        check(machine, DCD_ACCEPT_LOSS);
        (void)machine_start(machine);
    }
    if (machine->engine)
        serve(machine);
    EXPECT(machine, scheduler_allocations(machine->scheduler).peak_bytes <= MOST_MEMORY_BYTES);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct sample samples[SAMPLES];
    if (!samples[0].machine)
        for (uint64_t i = 0; i < SAMPLES; i++)
            make_sample(&samples[i], i);
    if (size == 0)
        return 0;

    struct sample *sample = &samples[data[0] % SAMPLES];
    sample->machine->random.state = 0;
    struct machine *machine = machine_copy(sample->machine);
    struct medium *cache = &machine->media[1];
    for (size_t at = 1; at + sizeof(struct edit) <= size; at += sizeof(struct edit)) {
        struct edit edit;
        memcpy(&edit, data + at, sizeof edit);
        /* An edit of one superblock alone would mostly be outvoted by the other. */
        bool both = edit.block >= 0xe0;
        edit_block(cache, both ? 0 : sample->blocks[edit.block % sample->block_count], &edit);
        if (both)
            edit_block(cache, SUPERBLOCK_SPACING / SECTOR_BYTES, &edit);
    }
    medium_flush(cache, UINT64_MAX);
    machine_run(machine, meet_the_image);
    if (tally.failed)
        abort();
    return 0;
}
