#include "copies.h"

#include <errno.h>

#define LOSS_PERCENT 50
#define RETURN_PERCENT 40

static unsigned bit(unsigned drive)
{
    return 1U << drive;
}

static bool has_mirror(const struct copies *copies)
{
    return copies->named.mirror != NO_DRIVE;
}

static void note_loss(struct machine *machine, unsigned drive)
{
    struct copies *copies = &machine->copies;
    copies->lost |= bit(drive);
    copies->ever_lost |= bit(drive);
    copies->is_protected = false;
    machine->tally->lost_copies++;
    machine_trace(machine, "drive %u is lost", drive);
}

void copies_lose(struct machine *machine, unsigned drive)
{
    note_loss(machine, drive);
    drive_lose(machine_drive(machine, drive));
    /* The mirror needs time to catch up, and a cut may come sooner. */
    if (drive == machine->copies.named.cache && machine->settings.mirror_lag > 0)
        machine->copies.may_rewind = true;
    history_stop_clock(&machine->history, machine_now(machine));
}

void copies_bring_back(struct machine *machine)
{
    machine->tally->returned_copies += machine->copies.lost != 0;
    machine->copies.lost = 0;
}

void copies_await_fill(struct machine *machine)
{
    EXPECT(machine, engine_await_fill(machine->engine, NULL, &machine->error) == 0);
    machine->copies.is_protected = true;
    machine->copies.ever_lost = 0;
    machine->copies.may_rewind = false;
}

/* Promise 10: the mirror has what was durable `mirror-lag` and its own time ago. */
static uint64_t mirror_has(const struct machine *machine)
{
    const struct scenario *scenario = &machine->scenario;
    uint64_t pauses = scenario->preempt_percent ? 20 * LONGEST_PAUSE : 0;
    uint64_t most = machine->settings.mirror_lag + pauses +
                    20 * max_u64(scenario->data_latency, scenario->cache_latency);
    /* A successor's clock has started again. */
    if (scenario->slow_percent || machine->succession.restarts)
        return 0;
    return machine_now(machine) - min_u64(most, machine_now(machine));
}

void copies_tamper(struct machine *copy, const struct machine *machine)
{
    struct copies *copies = &copy->copies;
    struct random *random = &copy->random;
    copy->tally->cuts_in_replace += copies->is_changing;
    if (!machine->recovering && copy->scenario.mirror)
        copies->mirror_has = mirror_has(machine);
    if (copies->is_changing)
        copies->is_protected = false;
    if (!has_mirror(copies) || copies->is_changing || copy->scenario.rots)
        return;
    if (copies->lost && random_chance(random, RETURN_PERCENT)) {
        copies_bring_back(copy);
        /* Its partner may by now hold a log that is too large for it. */
        copies->may_be_refused |= copy->scenario.spare_bytes[0] > 0;
    }
    /* Without notes, a copy that was left behind cannot be told from a current one. */
    if (copies->lost || (!copies->is_protected && !copy->scenario.has_notebook) ||
        !random_chance(random, LOSS_PERCENT))
        return;
    bool loses_cache = random_chance(random, 70);
    unsigned drive = loses_cache ? copies->named.cache : copies->named.mirror;
    /* The data disk would go with it. */
    if (drive == CACHE_DRIVE && copy->scenario.layout == ONE_DISK)
        return;
    if (drive == MIRROR_DRIVE && copy->scenario.mirror == MIRROR_ON_DATA_DISK)
        return;
    copies->may_be_refused |= !copies->is_protected && copies->ever_lost != bit(drive);
    copies->may_rewind |= loses_cache && copy->settings.mirror_lag > 0;
    note_loss(copy, drive);
}

bool copies_are_plain(const struct machine *machine)
{
    const struct copies *copies = &machine->copies;
    return !copies->is_changing && copies->named.cache != NO_DRIVE && !copies->lost &&
           (copies->is_protected || !has_mirror(copies));
}

static void swap_arrangements(struct copies *copies)
{
    struct arrangement named = copies->named;
    copies->named = copies->other;
    copies->other = named;
}

static bool starts(struct machine *machine)
{
    machine->may_fail = true;
    int result = machine_start(machine);
    machine->may_fail = false;
    bool is_blank = result == -ENODATA || result == -EUCLEAN;
    EXPECT(machine,
           result == 0 || result == -ESTALE || result == -ENXIO || result == -EXDEV ||
               (is_blank && machine->copies.is_changing) ||
               (result == -EIO && machine->copies.lost & bit(machine->copies.named.cache)));
    machine->tally->stale_refusals += result == -ESTALE;
    return result == 0;
}

/* Until a replace has written its note, cache=none is the user's own risk, as at any other time. */
static bool may_try_other_first(const struct machine *machine)
{
    const struct notes *notes = &machine->notebook.notes;
    bool has_note = false;
    for (unsigned i = 0; i < notes->count; i++)
        has_note = has_note || notes->items[i].note.kind == NOTE_CACHED;
    return has_note || machine->copies.other.cache != NO_DRIVE;
}

bool copies_boot(struct machine *machine)
{
    struct copies *copies = &machine->copies;
    /* A cache that has lost its mirror goes on alone, whichever mirror is named. */
    if (copies->ever_lost && copies->other.cache == copies->named.cache)
        copies->other_is_stale = false;
    if (copies->other_is_stale && random_chance(&machine->random, 20)) {
        unsigned percent = machine->cut_percent;
        machine->cut_percent = 0;
        swap_arrangements(copies);
        if (starts(machine))
            machine_fail(machine, "the options from before a replace are accepted");
        swap_arrangements(copies);
        machine->cut_percent = percent;
    }
    if (copies->is_changing && may_try_other_first(machine) && random_chance(&machine->random, 50))
        swap_arrangements(copies);
    if (!copies->is_changing && !copies->may_be_refused) {
        EXPECT(machine, machine_start(machine) == 0);
    } else if (!starts(machine)) {
        if (!copies->is_changing)
            return false;
        swap_arrangements(copies);
        if (!starts(machine))
            machine_fail(machine, "after a cut in a replace, neither arrangement starts");
    }
    copies->is_changing = copies->may_be_refused = false;
    EXPECT(machine, machine_verify(machine) == 0);
    return true;
}

static struct newcomer newcomer_on(struct machine *machine, unsigned drive)
{
    return (struct newcomer){(struct device *)machine_drive(machine, drive), machine->settings, 0,
                             has_mirror(&machine->copies)};
}

static void begin_change(struct machine *machine, struct arrangement next)
{
    struct copies *copies = &machine->copies;
    EXPECT(machine, engine_begin_job(machine->engine, JOB_REPLACE, &machine->error) == 0);
    machine_trace(machine, "a replace begins, to drives %u and %u", next.cache, next.mirror);
    copies->other = next;
    copies->is_changing = true;
    copies->other_is_stale = false;
    machine->may_allocate = true;
}

static int end_change(struct machine *machine, int result)
{
    machine_trace(machine, "the replace gives %d", result);
    engine_end_job(machine->engine);
    machine->allocations = scheduler_allocations(machine->scheduler).calls;
    machine->may_allocate = false;
    if (result && !machine->may_fail)
        machine_fail(machine, "a replace failed");
    machine->copies.is_changing = result != 0;
    return result;
}

int copies_replace_cache(struct machine *machine, unsigned drive)
{
    struct engine *engine = machine->engine;
    struct copies *copies = &machine->copies;
    struct dcd_error *error = &machine->error;
    const struct arrangement next = {drive, drive == NO_DRIVE ? NO_DRIVE : copies->named.mirror};
    const struct newcomer cache = newcomer_on(machine, drive);
    const struct newcomer mirror =
        newcomer_on(machine, copies->lost & bit(next.mirror) ? NO_DRIVE : next.mirror);
    begin_change(machine, next);
    int result = cache.device ? engine_prepare_cache(engine, &cache, NULL, error) : 0;
    if (result == 0)
        result = engine_remove_cache(engine, cache.device, next.mirror != NO_DRIVE,
                                     &machine->observer, error);
    if (result)
        return end_change(machine, result);

    swap_arrangements(copies);
    copies->is_protected = copies->may_rewind = false;
    if (mirror.device)
        result = engine_prepare_mirror(engine, &mirror, &cache, NULL, error);
    if (result == 0 && cache.device)
        result = engine_add_cache(engine, &cache, mirror.device, error);
    copies->is_protected = result == 0 && mirror.device && !machine_status(machine).mirror_failed;
    copies->ever_lost = 0;
    /*
     * A lost cache cannot be told from one that is away, and none is refused only for a while. One
     * that a fault kept from being retired is only out of date, and the mirror may fill it again.
     */
    copies->other_is_stale = result == 0 && copies->other.cache != NO_DRIVE &&
                             !(copies->lost & bit(copies->other.cache)) &&
                             !(machine->may_fail && mirror.device);
    return end_change(machine, result);
}

int copies_replace_mirror(struct machine *machine, unsigned drive)
{
    struct engine *engine = machine->engine;
    struct copies *copies = &machine->copies;
    struct dcd_error *error = &machine->error;
    const struct newcomer mirror = newcomer_on(machine, drive);
    /* One that was dropped is only out of date, and the old options would fill it again. */
    bool was_dropped = machine_status(machine).mirror_failed;
    begin_change(machine, (struct arrangement){copies->named.cache, drive});
    int result = mirror.device ? engine_prepare_mirror(engine, &mirror, NULL, NULL, error) : 0;
    copies->is_protected = false;
    if (result == 0)
        result = engine_remove_mirror(engine, mirror.device, &machine->observer, error);
    if (result)
        return end_change(machine, result);

    swap_arrangements(copies);
    if (mirror.device)
        result = engine_add_mirror(engine, &mirror, error);
    if (result == 0 && mirror.device)
        result = engine_await_fill(engine, &machine->observer, error);
    copies->is_protected = result == 0 && mirror.device;
    copies->ever_lost = 0;
    copies->other_is_stale =
        result == 0 && !was_dropped && !(copies->lost & bit(copies->other.mirror));
    return end_change(machine, result);
}
