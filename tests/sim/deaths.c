#include "deaths.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "client.h"
#include "log/log.h"
#include "workload.h"

#define DEEPEST_DEATH 3
#define MOST_ATTEMPTS 3
#define SLOTS_OFFSET 16

/* The environment's functions have no other way to it. Machines nest, and never interleave. */
static struct machine *running;
static struct env plain_env;

static uint64_t buffer_blocks_of(const struct scenario *scenario)
{
    struct geometry geometry;
    uint64_t align = divide_up(scenario->cache_block_bytes, BLOCK_BYTES);
    uint64_t largest = max_u64(scenario->spare_bytes[0], scenario->spare_bytes[1]);
    if (!geometry_fit(&geometry, max_u64(scenario->cache_bytes, largest),
                      (uint32_t)(scenario->settings.segment_size / BLOCK_BYTES), (uint32_t)align))
        abort();
    return log_buffer_blocks(&geometry);
}

/* The memory has no room to spare, so that a sanitizer sees any access beyond the buffer. */
void succession_begin(struct machine *machine)
{
    struct succession *succession = &machine->succession;
    uint64_t blocks = buffer_blocks_of(&machine->scenario);
    uint64_t bytes = HANDOVER_HEAD_BYTES + blocks * BLOCK_BYTES;
    *succession = (struct succession){.memory = resize_or_die(succession->memory, bytes, 1),
                                      .bytes = bytes,
                                      .buffer_blocks = blocks,
                                      .boot = machine->lives};
    memset(succession->memory, 0, bytes);
    handover_create(succession->memory, succession->boot);
}

uint8_t *machine_buffered(const struct machine *machine, uint64_t position)
{
    const struct succession *succession = &machine->succession;
    return succession->memory + HANDOVER_HEAD_BYTES +
           position % succession->buffer_blocks * BLOCK_BYTES;
}

static void scribble(struct machine *machine, uint8_t *bytes, uint64_t count)
{
    memset(bytes, (int)random_next(&machine->random), random_between(&machine->random, 0, count));
}

/* A process can stop between any two stores, so what it would have written next is half there. */
static void stop_between_stores(struct machine *machine)
{
    const struct handover *handover = &machine->succession.handover;
    const struct handover_state *state = &handover->state;
    if (!handover->memory)
        return;
    scribble(machine, handover->memory + SLOTS_OFFSET + handover->next_slot * sizeof *state,
             sizeof *state);
    /* Where the buffer has room for a larger cache, this does not know its layout. */
    if (!state->is_open || machine->scenario.spare_bytes[0])
        return;
    uint8_t *header = machine_buffered(machine, state->position);
    scribble(machine, header, FRAME_BYTES);
    if (state->entries < RECORD_ENTRIES)
        scribble(machine, header + FRAME_BYTES + state->entries * ENTRY_BYTES, ENTRY_BYTES);
    uint64_t next = state->position + 1 + state->blocks;
    if (next < state->written + machine->succession.buffer_blocks)
        scribble(machine, machine_buffered(machine, next), BLOCK_BYTES);
}

/* A lost connection is no excuse, and nor is a fault that a second try or the log makes good. */
static bool has_excuse(const struct machine *machine)
{
    bool data_failed = machine->scenario.layout != REMOTE_DATA && machine->data.failed_flushes;
    bool cache_failed =
        machine->cache.failed_flushes || machine->cache.faults[ACCESS_WRITE].lasting;
    bool mirror_stands_in = machine->scenario.mirror && machine->scenario.layout != ONE_DISK;
    return machine->succession.may_refuse || data_failed || (cache_failed && !mirror_stands_in);
}

/* `heir` is the machine itself, or its copy. */
static void leave_to(struct machine *heir, const struct machine *machine)
{
    struct succession *succession = &heir->succession;
    bool hands_over = machine->succession.handed_over;
    bool needs_no_cache = handover_has(&succession->handover, HANDOVER_CACHE_GIVEN_UP) &&
                          !handover_has(&succession->handover, HANDOVER_FLUSH_FAILED);
    succession->may_refuse = has_excuse(machine) && !needs_no_cache;
    succession->goes_on = true;
    succession->handed_over = false;
    succession->restarts++;
    heir->tally->hand_overs += hands_over;
    heir->tally->deaths += !hands_over;
    heir->tally->deaths_in_takeover += !hands_over && succession->taking_over;
    if (!heir->recovering)
        history_stop_clock(&heir->history, machine_now(machine));
    machine_trace(machine, "the server is gone");
    if (!hands_over && random_chance(&heir->random, 50))
        stop_between_stores(heir);
}

void machine_lose_server(struct machine *machine)
{
    if (!machine->succession.refused)
        leave_to(machine, machine);
}

void machine_hand_over(struct machine *machine)
{
    machine->settings.on_exit = EXIT_KEEP;
    machine_reconfigure(machine);
    machine->may_fail |= machine_status(machine).cache_failed;
    machine_stop(machine);
    machine->succession.handed_over = true;
}

static void copy_succession(struct machine *copy, const struct machine *machine)
{
    struct succession *succession = &copy->succession;
    uint8_t *memory = succession->memory;
    *succession = machine->succession;
    succession->memory = resize_or_die(memory, succession->bytes, 1);
    memcpy(succession->memory, machine->succession.memory, succession->bytes);
    if (succession->handover.memory)
        succession->handover.memory = succession->memory;

    for (size_t i = 0; i < MAX_CLIENTS; i++)
        copy->clients[i].unanswered = machine->clients[i].unanswered;
    memcpy(copy->claimed, machine->claimed, machine->scenario.data_bytes / SECTOR_BYTES);
    copy->recovering = machine->recovering;
    copy->through = machine->through;
}

void machine_try_successor(struct machine *machine, script_fn *script)
{
    struct machine *copy = machine_copy(machine);
    struct change *saved = NULL;
    copy_succession(copy, machine);
    if (!machine->recovering) {
        saved = history_branch(&copy->history, &machine->history);
        copy->judge = &copy->history;
    }
    leave_to(copy, machine);
    machine_run(copy, script);
    if (saved)
        history_end_branch(&machine->history, saved);
    if (machine->tally->failed)
        scheduler_cut(machine->scheduler);
}

static bool take_returning_failure(struct drive *drive)
{
    bool returns = drive->returns_failure;
    drive->returns_failure = false;
    return returns;
}

/* Each attempt is a new process, which knows nothing of the last one's failed flushes. */
static int attempt_start(struct machine *machine)
{
    bool may_fail = machine->may_fail;
    machine->may_fail = true;
    machine->data.partner_failed = machine->cache.partner_failed = false;
    int result = machine_start(machine);
    machine->may_fail = may_fail;
    machine->data.unheard_failures -= take_returning_failure(&machine->data);
    machine->cache.unheard_failures -= take_returning_failure(&machine->cache);
    return result;
}

static void send_again(void *client)
{
    client_send_again(client);
}

/* The disk is read before, beside or after the requests, which could hide a loss or cause one. */
static void resume_requests(struct machine *machine)
{
    struct thread *threads[MAX_CLIENTS];
    uint64_t read_at = random_below(&machine->random, 4);
    if (read_at <= 1)
        checked_read_all(machine);
    for (size_t i = 0; i < MAX_CLIENTS; i++)
        threads[i] = machine->clients[i].unanswered.send
                         ? machine_thread(machine, send_again, &machine->clients[i])
                         : NULL;
    if (read_at == 2)
        checked_read_all(machine);
    for (size_t i = 0; i < MAX_CLIENTS; i++)
        machine_join(machine, threads[i]);
    if (read_at == 3)
        checked_read_all(machine);
}

bool machine_take_over(struct machine *machine)
{
    struct succession *succession = &machine->succession;
    machine->through &= machine->settings.mode == MODE_WRITETHROUGH;
    succession->taking_over = succession->restarts > 0;
    int result = attempt_start(machine);
    int attempts = machine->may_fail ? MOST_ATTEMPTS : 1;
    while (result && result != -ENOTRECOVERABLE && --attempts > 0)
        result = attempt_start(machine);
    succession->taking_over = false;
    if (result && !has_excuse(machine))
        machine_fail(machine, "a successor refuses with no cause: %s", strerror(-result));
    succession->refused = result != 0;
    machine->tally->refusals += succession->refused;
    if (result)
        return false;

    succession->may_refuse = false;
    if (machine->recovering) {
        machine_verify(machine);
        return true;
    }
    /* It has answered for every write, whatever failed in an earlier attempt. */
    machine->data.failed_flushes = machine->cache.failed_flushes = 0;
    machine->drained = false;
    history_flushed(&machine->history, history_tick(&machine->history));
    resume_requests(machine);
    return true;
}

void machine_plan_fault(struct machine *machine, uint64_t within)
{
    static const enum access accesses[] = {ACCESS_FLUSH, ACCESS_FLUSH, ACCESS_WRITE, ACCESS_READ};
    struct random *random = &machine->random;
    struct drive *drive = random_chance(random, 50) ? &machine->data : &machine->cache;
    enum access access = accesses[random_below(random, COUNT_OF(accesses))];
    drive->faults[access].nth = drive->accesses[access] + random_between(random, 1, within);
    machine->may_fail = true;
    if (!machine->recovering)
        history_stop_clock(&machine->history, machine_now(machine));
}

/* Most successors are only read. Some are cut or die, and some go on working. */
static void succeed(struct machine *machine)
{
    struct random *random = &machine->random;
    bool goes_deeper = machine->depth < DEEPEST_DEATH;
    if (random_chance(random, 20))
        settings_shuffle(&machine->settings, random);
    machine->cut_percent = goes_deeper && random_chance(random, 3) ? 50 : 0;
    machine->death_percent = goes_deeper && random_chance(random, 3) ? 30 : 0;
    bool serves = machine_take_over(machine);
    machine->cut_percent = machine->death_percent = 0;
    if (serves && !machine->recovering && random_chance(random, 10)) {
        machine->cut_percent = machine->death_percent = machine->depth == 1 ? 5 : 0;
        workload_run(machine, (unsigned)random_below(random, 12));
        if (goes_deeper)
            machine_try_death(machine);
    }
    if (goes_deeper && random_chance(random, 20))
        machine_try_cut(machine);
}

/* Nobody can know that a flush has dropped bypassed writes until the server has heard of it. */
static bool is_beyond_help(const struct machine *machine)
{
    const struct drive *cache = &machine->cache;
    unsigned unheard = machine->data.unheard_failures;
    unheard += cache->partner ? cache->unheard_failures : 0;
    return unheard && machine->scenario.layout != REMOTE_DATA && !machine_logs_all(machine);
}

void machine_try_death(struct machine *machine)
{
    if (!is_beyond_help(machine))
        machine_try_successor(machine, succeed);
}

/* A death at most locks would leave just what one at the last lock did. */
static bool moment_is_new(struct machine *machine)
{
    struct succession *succession = &machine->succession;
    uint64_t moment = scatter(machine->history.tick) + succession->handover.state.checksum +
                      drive_accesses(&machine->data) + drive_accesses(&machine->cache);
    bool is_new = moment != succession->last_moment;
    succession->last_moment = moment;
    return is_new;
}

void machine_at_mortal_risk(struct machine *machine)
{
    if (!(machine->death_percent || machine->doom) || !moment_is_new(machine))
        return;
    if (random_chance(&machine->random, machine->death_percent) &&
        !random_chance(&machine->random, machine->tally->skip_percent))
        machine_try_death(machine);
    if (machine->doom && !is_beyond_help(machine) && --machine->doom == 0)
        scheduler_cut(machine->scheduler);
}

/* A thread learns how its flush went once it has the lock again. */
static void lock_mortally(struct env *env, struct mutex *mutex)
{
    struct machine *machine = running;
    bool data_failed = take_returning_failure(&machine->data);
    bool cache_failed = take_returning_failure(&machine->cache);
    machine_at_mortal_risk(machine);
    plain_env.lock(env, mutex);
    machine->data.unheard_failures -= data_failed;
    machine->cache.unheard_failures -= cache_failed;
}

static void unlock_mortally(struct env *env, struct mutex *mutex)
{
    machine_at_mortal_risk(running);
    plain_env.unlock(env, mutex);
}

enum run_end run_mortally(struct machine *machine, void (*first)(void *), void *argument)
{
    struct env *env = scheduler_env(machine->scheduler);
    struct machine *outer = running;
    running = machine;
    plain_env = *env;
    env->lock = lock_mortally;
    env->unlock = unlock_mortally;
    enum run_end end = scheduler_run(machine->scheduler, first, argument);
    running = outer;
    return end;
}
