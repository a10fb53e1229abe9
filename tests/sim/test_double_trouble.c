/* Faults that do harm only at one particular moment, which random runs seldom hit. */
#include <errno.h>
#include <string.h>

#include "format/format.h"
#include "steps.h"
#include "trial.h"

static void ordered(struct scenario *scenario)
{
    scenario->settings.flush = FLUSH_ORDERED;
    scenario->settings.bypass = 64 * KIB;
    scenario->settings.commit_interval = SECOND;
}

static void a_later_flush_does_not_vouch_for_a_barrier(struct machine *machine)
{
    write_scattered(machine, HERE, 2);
    checked_write(machine->clients, THERE, 64 * KIB, DCD_FUA);
    machine->may_fail = true;
    machine->data.faults[ACCESS_FLUSH].nth = machine->data.accesses[ACCESS_FLUSH] + 1;
    checked_drain(machine->clients);
    uint64_t commits = machine_status(machine).counters.commits;
    checked_write(machine->clients, ELSEWHERE, BLOCK_BYTES, 0);
    machine_sleep(machine, 2 * SECOND);
    EXPECT(machine, machine_status(machine).counters.commits == commits);
    cut_often(machine);
}

static void the_cache_fails_under_a_tail_copy(struct machine *machine)
{
    machine->cut_percent = 0;
    write_scattered(machine, HERE, 4);
    uint64_t reads = machine->cache.accesses[ACCESS_READ];
    machine->cache.next_delay[ACCESS_READ] = 10 * SECOND;
    /* Until the reclaimer has taken the delay, for its read of the tail. */
    while (machine->cache.next_delay[ACCESS_READ] &&
           machine->cache.accesses[ACCESS_READ] == reads) {
        checked_write(machine->clients, ELSEWHERE, BLOCK_BYTES, DCD_FUA);
        machine_sleep(machine, 2 * SECOND);
    }
    machine->may_fail = true;
    machine->cache.faults[ACCESS_WRITE].lasting = -EIO;
    machine_sleep(machine, 20 * SECOND);
    struct engine_status status = machine_status(machine);
    EXPECT(machine, status.cache_failed && status.counters.copied_bytes > 0);
    EXPECT(machine, status.dirty_bytes == 0);
}

/* The copy of the range shares its commit with a client's write, and that commit fails. */
static void the_cache_fails_under_a_copied_range(struct machine *machine)
{
    machine->cut_percent = 0;
    checked_zero(machine->clients, THERE, BLOCK_BYTES, 0);
    write_scattered(machine, HERE, 1);
    machine->cache.next_delay[ACCESS_READ] = 10 * SECOND;
    while (machine->cache.next_delay[ACCESS_READ]) {
        checked_write(machine->clients, ELSEWHERE, BLOCK_BYTES, DCD_FUA);
        machine_sleep(machine, 2 * SECOND);
    }
    /* This write holds the device while the reclaimer copies, and the next one follows the copies.
     */
    machine->may_fail = true;
    machine->cache.next_delay[ACCESS_WRITE] = 20 * SECOND;
    checked_write(machine->clients, ELSEWHERE, BLOCK_BYTES, DCD_FUA);
    machine_sleep(machine, 15 * SECOND);
    EXPECT(machine, machine_status(machine).counters.copied_bytes > 0);
    checked_write(machine->clients, ELSEWHERE + 2 * BLOCK_BYTES, BLOCK_BYTES, 0);
    machine->cache.faults[ACCESS_WRITE].lasting = -EIO;
    machine_sleep(machine, 60 * SECOND);
    struct engine_status status = machine_status(machine);
    EXPECT(machine, status.cache_failed && status.dirty_zero_bytes == 0);
}

static void with_gaps(struct scenario *scenario)
{
    scenario->settings.cache_kind = CACHE_KIND_HDD;
    scenario->settings.log_gap = 60 * KIB;
    scenario->cache_bytes *= 4;
}

/* A watched sector that a client had left uncommitted could not be rescued. A parked one can. */
static void the_cache_fails_with_records_parked(struct machine *machine)
{
    machine->cut_percent = 0;
    for (uint64_t head = 0, dense = 0; dense < 3;) {
        checked_write(machine->clients, 0, BLOCK_BYTES, DCD_FUA);
        machine_sleep(machine, SECOND);
        dense = machine_status(machine).ring_head == head + 2 * BLOCK_BYTES ? dense + 1 : 0;
        head = machine_status(machine).ring_head;
    }
    machine->may_fail = true;
    machine->cache.faults[ACCESS_WRITE].lasting = -EIO;
    EXPECT(machine, checked_write(machine->clients, HERE, BLOCK_BYTES, DCD_FUA) == -EIO);
    machine_sleep(machine, 20 * SECOND);
    EXPECT(machine, machine_status(machine).dirty_bytes == 0);
}

/* More than the table of ranges would hold, with drains between. */
static void zero_many_ranges(struct machine *machine)
{
    machine_boot(machine);
    machine->cut_percent = 0;
    for (uint64_t i = 0; i < 192; i++) {
        checked_zero(machine->clients, HERE + 2 * i * SECTOR_BYTES, SECTOR_BYTES, 0);
        if (i % 12 == 11 && i < 180)
            checked_drain(machine->clients);
    }
    write_scattered(machine, THERE, 1);
    write_scattered(machine, ELSEWHERE, 1);
}

static void accept_the_loss(struct machine *machine)
{
    machine->cut_percent = 0;
    EXPECT(machine, machine_check(machine, ENGINE_INSPECT, NULL) == -EUCLEAN);
    EXPECT(machine, machine_check(machine, DCD_ACCEPT_LOSS, NULL) == 0);
    EXPECT(machine, machine_check(machine, ENGINE_INSPECT, NULL) == 0);
}

static void lost_marks_overflow_the_table_of_ranges(struct machine *machine)
{
    machine_run(machine, zero_many_ranges);
    machine_lose_power(machine);
    struct medium *cache = &machine->media[1];
    for (uint64_t sector = 0; sector < machine->scenario.cache_bytes / SECTOR_BYTES; sector++) {
        const uint8_t *bytes = (const uint8_t *)cache->visible[sector];
        if (memcmp(bytes, "DCDR", 4) == 0 && bytes[FRAME_BYTES] == ENTRY_ZEROED)
            medium_flip_bit(cache, sector, 0);
    }
    machine_run(machine, accept_the_loss);
}

static void with_either_sector_size(struct scenario *scenario)
{
    scenario->data_block_bytes = scenario->seed % 2 ? SECTOR_BYTES : BLOCK_BYTES;
}

/* More values than the fingerprint has room for, of which none gets past the page cache. */
static void rewrite_a_watched_sector_in_vain(struct machine *machine)
{
    machine_boot(machine);
    machine->may_fail = true;
    machine->data.write_back_fails = true;
    for (unsigned i = 0; i < 2 * MAX_ACCEPTED; i++) {
        EXPECT(machine, checked_write(machine->clients, 0, SECTOR_BYTES, DCD_FUA) == 0);
        EXPECT(machine, checked_drain(machine->clients) == -EIO);
    }
}

static void drain_once_mended(struct machine *machine)
{
    rewrite_a_watched_sector_in_vain(machine);
    drive_mend(&machine->data);
    machine->may_fail = false;
    EXPECT(machine, machine_stop(machine) == 0);
}

static void the_page_cache_shows_what_the_disk_never_got(struct machine *machine)
{
    machine_run(machine, rewrite_a_watched_sector_in_vain);
    medium_tear(&machine->media[0], 0);
    machine_run(machine, drain_once_mended);
}

#define LARGE_SEGMENT (MAX_SEGMENT_BLOCKS * BLOCK_BYTES)
#define RECORD_SECTORS ((1 + TAGGED_ENTRIES) * BLOCK_SECTORS)
/* Enough to fill several records, all in the first segment. The last block is the bad one. */
#define LIVE_START (2 * MIB)
#define LIVE_BYTES (1000 * BLOCK_BYTES)
#define BAD_BLOCK (LIVE_START + LIVE_BYTES - BLOCK_BYTES)

static void with_large_segments(struct scenario *scenario)
{
    scenario->data_bytes = 8 * MIB;
    scenario->cache_bytes = (MIN_SEGMENTS + 1) * LARGE_SEGMENT;
    scenario->settings.segment_size = LARGE_SEGMENT;
}

static uint64_t segments_left; /* free at the next start */

static uint64_t free_segments(struct machine *machine)
{
    struct engine_status status = machine_status(machine);
    return status.segment_count - divide_up(status.ring_used, status.segment_bytes);
}

/* The reclaimer is held up in its first read, so the client takes all that it may. */
static void fill_the_log_behind_live_data(struct machine *machine)
{
    machine_boot(machine);
    checked_write(machine->clients, LIVE_START, LIVE_BYTES, DCD_FUA);
    machine->cache.next_delay[ACCESS_READ] = 3600 * SECOND;
    while (free_segments(machine) > segments_left)
        checked_write(machine->clients, 0, MIB, DCD_FUA);
}

static void cut_at_a_write_of_several_records(void *context)
{
    struct machine *machine = context;
    if (machine->media[1].unflushed_count > RECORD_SECTORS)
        scheduler_cut(machine->scheduler);
}

static void start_with_a_bad_sector(struct machine *machine)
{
    machine->data.faults[ACCESS_WRITE] =
        (struct fault){.lasting = -EIO, .offset = BAD_BLOCK, .bytes = SECTOR_BYTES};
    EXPECT(machine, machine_start(machine) == 0);
}

/* A start alone does not set the reclaimer going. A write does, and this one changes nothing. */
static void crash_in_the_tail_copy(struct machine *machine)
{
    machine->cache.at_risk = cut_at_a_write_of_several_records;
    start_with_a_bad_sector(machine);
    EXPECT(machine, free_segments(machine) == segments_left);
    EXPECT(machine, engine_read(machine->engine, machine->image, BLOCK_BYTES, 0) == 0);
    EXPECT(machine, engine_write(machine->engine, machine->image, BLOCK_BYTES, 0, DCD_FUA) == 0);
}

static void write_past_the_bad_sector(struct machine *machine)
{
    start_with_a_bad_sector(machine);
    EXPECT(machine, machine_verify(machine) == 0);
    EXPECT(machine, checked_write(machine->clients, 0, MIB, DCD_FUA) == 0);
    machine->may_fail = true;
    EXPECT(machine, checked_drain(machine->clients) == -EIO);
    EXPECT(machine, machine_status(machine).dirty_bytes == BLOCK_BYTES);
}

/* Each crash keeps one record of the copy, and so uses up a whole segment of the reserve. */
static void crashes_eat_the_reserve_before_a_bad_sector(struct machine *machine)
{
    segments_left = 3;
    machine_run(machine, fill_the_log_behind_live_data);
    for (; segments_left > 0; segments_left--) {
        machine_run(machine, crash_in_the_tail_copy);
        medium_tear(&machine->media[1], RECORD_SECTORS);
    }
    machine_run(machine, write_past_the_bad_sector);
}

/* Nothing else calls the reclaimer here: no write comes, and nothing is destaged. */
static void expect_the_tail_to_pass_refused_data(struct machine *machine)
{
    machine->data.faults[ACCESS_WRITE].lasting = -EIO;
    machine->data.next_delay[ACCESS_WRITE] = 5 * SECOND;
    EXPECT(machine, machine_start(machine) == 0 && machine_verify(machine) == 0);
    uint64_t tail = machine_status(machine).ring_tail;
    machine->may_fail = true;
    machine->settings.stall_timeout = MILLISECOND;
    machine_reconfigure(machine);
    EXPECT(machine, checked_write(machine->clients, 0, BLOCK_BYTES, 0) == -EIO);
    EXPECT(machine, machine_status(machine).ring_tail == tail);
    machine_sleep(machine, 20 * SECOND);
    EXPECT(machine, machine_status(machine).ring_tail != tail);
}

static void leave_one_free_segment(struct machine *machine)
{
    segments_left = 3;
    machine_run(machine, fill_the_log_behind_live_data);
    for (; segments_left > 1; segments_left--) {
        machine_run(machine, crash_in_the_tail_copy);
        medium_tear(&machine->media[1], RECORD_SECTORS);
    }
}

static void a_refusal_wakes_the_reclaimer(struct machine *machine)
{
    leave_one_free_segment(machine);
    machine_run(machine, expect_the_tail_to_pass_refused_data);
}

static void write_while_the_disk_is_away(struct machine *machine)
{
    machine_boot(machine);
    machine->may_fail = true;
    drive_lose_server(&machine->data);
    EXPECT(machine, checked_read(machine->clients, 7 * MIB, BLOCK_BYTES) == -EIO);
    EXPECT(machine, checked_write(machine->clients, 0, MIB, DCD_FUA) == 0);
}

/* The last free segment is kept for what cannot be destaged, and now nothing can. */
static void an_absent_disk_gets_the_last_free_segment(struct machine *machine)
{
    leave_one_free_segment(machine);
    machine->scenario.layout = REMOTE_DATA;
    machine_run(machine, write_while_the_disk_is_away);
}

#define REFUSED_BLOCKS 14U

/* Gives where in the cache the log's first data block lies. */
static uint64_t first_logged_block(const struct machine *machine)
{
    uint64_t offset = 0;
    while (memcmp(machine->media[1].visible[offset / SECTOR_BYTES], "DCDR", 4) != 0)
        offset += BLOCK_BYTES;
    return offset + BLOCK_BYTES;
}

/* The tail is stuck at an unreadable block, and each drain's mark takes some of the last room. */
static void a_drain_waits_for_room_for_its_marks(struct machine *machine)
{
    machine->cut_percent = 0;
    write_scattered(machine, HERE, 1);
    write_scattered(machine, THERE, REFUSED_BLOCKS);
    machine->cache.faults[ACCESS_READ] = (struct fault){
        .lasting = -EIO, .offset = first_logged_block(machine), .bytes = BLOCK_BYTES};
    struct engine_status status = machine_status(machine);
    uint64_t clients_share = (status.segment_count - 3) * status.segment_bytes;
    while (machine_status(machine).ring_used + 2 * BLOCK_BYTES <= clients_share)
        checked_write(machine->clients, ELSEWHERE, BLOCK_BYTES, DCD_FUA);

    machine->may_fail = true;
    for (uint64_t taken = 1; taken < REFUSED_BLOCKS; taken++) {
        machine->data.faults[ACCESS_WRITE] = (struct fault){
            .lasting = -EIO, .offset = THERE + 2 * taken * BLOCK_BYTES, .bytes = 120 * KIB};
        EXPECT(machine, engine_drain(machine->engine, NULL, NULL) != 0);
        EXPECT(machine,
               machine_status(machine).dirty_bytes == (1 + REFUSED_BLOCKS - taken) * BLOCK_BYTES);
    }
    drive_mend(&machine->cache);
    drive_mend(&machine->data);
    checked_write(machine->clients, HERE, BLOCK_BYTES, DCD_FUA);
    machine->may_fail = false;
    EXPECT(machine, checked_drain(machine->clients) == 0);
}

int main(int argc, char **argv)
{
    static const struct trial trials[] = {
        SCRIPT(a_later_flush_does_not_vouch_for_a_barrier, ordered, 5),
        SCRIPT(the_cache_fails_under_a_tail_copy, ordered, 5),
        SCRIPT(the_cache_fails_under_a_copied_range, ordered, 5),
        SCRIPT(the_cache_fails_with_records_parked, with_gaps, 5),
        STORY(lost_marks_overflow_the_table_of_ranges, NULL, 5),
        STORY(the_page_cache_shows_what_the_disk_never_got, with_either_sector_size, 4),
        STORY(crashes_eat_the_reserve_before_a_bad_sector, with_large_segments, 2),
        STORY(a_refusal_wakes_the_reclaimer, with_large_segments, 1),
        STORY(an_absent_disk_gets_the_last_free_segment, with_large_segments, 1),
        SCRIPT(a_drain_waits_for_room_for_its_marks, NULL, 4),
    };
    return trials_run(trials, COUNT_OF(trials), argc, argv);
}
