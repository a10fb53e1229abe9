#include "machine.h"

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "deaths.h"

#define LONGEST_LIFE (100 * 3600 * SECOND)

__attribute__((format(printf, 2, 0))) static void vtrace(const struct machine *machine,
                                                         const char *format, va_list arguments)
{
    (void)fprintf(stderr, "%*s[%.6f] ", (int)(4 * machine->depth), "",
                  (double)machine_now(machine) / SECOND);
    (void)vfprintf(stderr, format, arguments);
    (void)fputc('\n', stderr);
}

void machine_trace(const struct machine *machine, const char *format, ...)
{
    if (!machine->verbose)
        return;
    va_list arguments;
    va_start(arguments, format);
    vtrace(machine, format, arguments);
    va_end(arguments);
}

static void report_failure(struct machine *machine, const char *cause)
{
    if (machine->tally->failed)
        return;
    machine->tally->failed = true;
    (void)fprintf(stderr, "seed %" PRIu64 ", life %u, %u cuts deep, at %.6f s: %s\n",
                  machine->scenario.seed, machine->lives, machine->depth,
                  (double)machine_now(machine) / SECOND, cause);
    if (machine->error.message[0])
        (void)fprintf(stderr, "  the engine's last word: %s\n", machine->error.message);
    struct scenario scenario = machine->scenario;
    scenario.settings = machine->settings;
    scenario_print(&scenario);
}

void machine_fail(struct machine *machine, const char *format, ...)
{
    char cause[DCD_ERROR_BYTES];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(cause, sizeof cause, format, arguments);
    va_end(arguments);
    report_failure(machine, cause);
    scheduler_cut(machine->scheduler);
}

static void hear_engine(void *context, enum dcd_log_level level, const char *message)
{
    struct machine *machine = context;
    (void)level;
    size_t used = strlen(machine->messages);
    (void)snprintf(machine->messages + used, sizeof machine->messages - used, "%s\n", message);
    machine_trace(machine, "engine: %s", message);
}

bool machine_said(const struct machine *machine, const char *words)
{
    return machine->messages[0] && strstr(machine->messages, words);
}

bool machine_logs_all(const struct machine *machine)
{
    const struct settings *settings = &machine->settings;
    return settings->bypass == SETTING_OFF && settings->mode == MODE_WRITEBACK &&
           !machine->scenario.weights[REQUEST_RECONFIGURE] && !machine->scenario.spare_bytes[0] &&
           !handover_has(&machine->succession.handover, HANDOVER_CACHE_FAILED);
}

static void hear_drive(void *context, const struct drive *drive, const char *event)
{
    machine_trace(context, "  %s: %s", drive->device.name, event);
}

static bool is_dropped_mirror(void *context, const struct drive *drive)
{
    struct machine *machine = context;
    return drive == machine_drive(machine, machine->copies.named.mirror) && machine->engine &&
           machine_status(machine).mirror_failed;
}

static void drive_misused(void *machine, const char *rule)
{
    machine_fail(machine, "%s", rule);
}

static struct drive new_drive(struct machine *machine, const char *name, uint64_t bytes,
                              uint32_t block_bytes, uint64_t latency)
{
    const struct scenario *scenario = &machine->scenario;
    return (struct drive){.device = {.ops = &local_drive_ops,
                                     .name = name,
                                     .size = bytes,
                                     .block_bytes = block_bytes,
                                     .sector_bytes = block_bytes,
                                     .zeroes_fast = scenario->zeroes_fast,
                                     .can_discard = scenario->can_discard},
                          .scheduler = machine->scheduler,
                          .medium = &machine->media[0],
                          .random = {random_next(&machine->random)},
                          .latency = latency,
                          .slow_percent = scenario->slow_percent,
                          .at_risk = machine_at_risk,
                          .misused = drive_misused,
                          .is_dropped = is_dropped_mirror,
                          .trace = machine->verbose ? hear_drive : NULL,
                          .context = machine};
}

struct drive *machine_drive(struct machine *machine, unsigned number)
{
    if (number == NO_DRIVE)
        return NULL;
    return number == CACHE_DRIVE ? &machine->cache : &machine->others[number - 1];
}

/* A mirror has room for any cache. */
static uint64_t bytes_of(const struct scenario *scenario, unsigned number)
{
    if (number >= SPARE_DRIVE)
        return scenario->spare_bytes[number - SPARE_DRIVE];
    if (number == CACHE_DRIVE)
        return scenario->cache_bytes;
    uint64_t largest = max_u64(scenario->spare_bytes[0], scenario->spare_bytes[1]);
    return scenario->mirror ? max_u64(scenario->cache_bytes, largest) : 0;
}

static bool is_on_data_disk(const struct scenario *scenario, unsigned number)
{
    return number == CACHE_DRIVE
               ? scenario->layout == ONE_DISK
               : number == MIRROR_DRIVE && scenario->mirror == MIRROR_ON_DATA_DISK;
}

static void connect_log_drive(struct machine *machine, unsigned number)
{
    static const char *const names[LOG_DRIVES] = {"cache", "mirror", "spare-1", "spare-2"};
    const struct scenario *scenario = &machine->scenario;
    struct drive *drive = machine_drive(machine, number);
    bool shares = is_on_data_disk(scenario, number);
    bool is_slow = number == MIRROR_DRIVE && (shares || scenario->settings.mirror_lag > 0);
    *drive = (struct drive){0};
    if (bytes_of(scenario, number) == 0)
        return;
    *drive = new_drive(machine, names[number], bytes_of(scenario, number),
                       shares ? scenario->data_block_bytes : scenario->cache_block_bytes,
                       is_slow ? scenario->data_latency : scenario->cache_latency);
    if (shares) {
        drive->first_sector = scenario->data_bytes / SECTOR_BYTES;
        drive->device.shares_disk = machine->data.device.shares_disk = true;
        drive->partner = &machine->data;
        machine->data.partner = drive;
    } else {
        drive->medium = &machine->media[1 + number];
    }
    if (machine->copies.lost >> number & 1U)
        drive_lose(drive);
}

static void connect_drives(struct machine *machine)
{
    const struct scenario *scenario = &machine->scenario;
    machine->data = new_drive(machine, "data", scenario->data_bytes, scenario->data_block_bytes,
                              scenario->data_latency);
    machine->data.device.hardware_id = machine->hardware_id;
    for (unsigned number = 0; number < LOG_DRIVES; number++)
        connect_log_drive(machine, number);
    if (scenario->layout == REMOTE_DATA)
        machine->data.device.ops = &remote_drive_ops;
}

struct life {
    struct machine *machine;
    script_fn *script;
};

static void live(void *argument)
{
    const struct life *life = argument;
    life->script(life->machine);
    if (life->machine->engine)
        scheduler_cut(life->machine->scheduler);
}

static void power_on(struct machine *machine)
{
    machine_trace(machine, "power on");
    memset(machine->claimed, 0, machine->scenario.data_bytes / SECTOR_BYTES);
    for (size_t i = 0; i < MAX_CLIENTS; i++)
        machine->clients[i].unanswered.send = NULL;
    machine->recovering = true;
    machine->through = false;
    if (machine->scenario.supervised)
        succession_begin(machine);
}

void machine_run(struct machine *machine, script_fn *script)
{
    if (machine->tally->failed)
        return;
    struct scheduler_config config = {.seed = random_next(&machine->random),
                                      .preempt_percent = machine->scenario.preempt_percent,
                                      .longest_pause = LONGEST_PAUSE,
                                      .time_limit = LONGEST_LIFE,
                                      .log = hear_engine,
                                      .log_context = machine};
    scheduler_reset(machine->scheduler, &config);
    connect_drives(machine);
    machine->error.message[0] = machine->messages[0] = '\0';
    machine->may_fail = machine->may_allocate = false;
    machine->draining = 0;
    machine->longest_request = 0;
    machine->lives++;
    if (!machine->succession.goes_on)
        power_on(machine);
    machine->succession.goes_on = false;

    struct life life = {machine, script};
    enum run_end end = machine->scenario.supervised
                           ? run_mortally(machine, live, &life)
                           : scheduler_run(machine->scheduler, live, &life);
    if (end != RUN_FINISHED && end != RUN_CUT)
        report_failure(machine, scheduler_diagnosis(machine->scheduler));
    machine->engine = NULL;
    machine->fuse = machine->doom = 0;
}

void machine_lose_power(struct machine *machine)
{
    for (size_t i = 0; i < COUNT_OF(machine->media); i++)
        medium_lose_power(&machine->media[i], &machine->random);
}

static unsigned find_note(const struct notes *notes, const uint8_t *id)
{
    unsigned i = 0;
    while (i < notes->count && memcmp(notes->items[i].id, id, NOTE_ID_BYTES) != 0)
        i++;
    return i;
}

static int read_note(struct notebook *notebook, const uint8_t *id, struct note *note)
{
    const struct notes *notes = &((struct machine_notebook *)notebook)->notes;
    unsigned i = find_note(notes, id);
    *note = i < notes->count ? notes->items[i].note : (struct note){NOTE_NONE, 0};
    return 0;
}

static void keep_note(struct machine *machine, const uint8_t *id, const struct note *note)
{
    struct notes *notes = &machine->notebook.notes;
    unsigned i = find_note(notes, id);
    EXPECT(machine, i < MOST_NOTES);
    notes->count += i == notes->count;
    memcpy(notes->items[i].id, id, NOTE_ID_BYTES);
    notes->items[i].note = *note;
    if (note->kind == NOTE_NONE)
        notes->items[i] = notes->items[--notes->count];
}

static int write_note(struct notebook *notebook, const uint8_t *id, const struct note *note)
{
    struct machine_notebook *own = (struct machine_notebook *)notebook;
    machine_trace(own->machine, "note of kind %d gives %d", note->kind, own->fault);
    machine_sleep(own->machine, MILLISECOND);
    machine_at_risk(own->machine);
    if (own->fault)
        return own->fault;
    keep_note(own->machine, id, note);
    machine_at_risk(own->machine);
    machine_sleep(own->machine, MILLISECOND);
    return 0;
}

static struct machine *bare_machine(const struct scenario *scenario, struct tally *tally)
{
    uint64_t sectors = scenario->data_bytes / SECTOR_BYTES;
    struct machine *machine = resize_or_die(NULL, 1, sizeof *machine);
    *machine = (struct machine){.scenario = *scenario,
                                .settings = scenario->settings,
                                .tally = tally,
                                .random = {scatter(~scenario->seed)},
                                .scheduler = scheduler_create(&(struct scheduler_config){0}),
                                .found = resize_or_die(NULL, sectors, sizeof(void *)),
                                .image = resize_or_die(NULL, sectors, SECTOR_BYTES),
                                .claimed = resize_or_die(NULL, sectors, sizeof(bool)),
                                .verbose = getenv("DCD_SIM_TRACE") != NULL};
    if (!machine->scheduler)
        abort();
    machine->notebook = (struct machine_notebook){{read_note, write_note}, .machine = machine};
    for (size_t i = 0; i < MAX_CLIENTS; i++)
        machine->clients[i] = (struct client){
            .machine = machine, .buffer = resize_or_die(NULL, sectors + 1, SECTOR_BYTES)};
    return machine;
}

static void format_cache(struct machine *machine)
{
    struct engine_setup setup = machine_setup(machine);
    EXPECT(machine, engine_format(&setup, 0, NULL, &machine->error) == 0);
    EXPECT(machine, scheduler_allocations(machine->scheduler).live == 0);
}

/* Two stretches in three hold data. The rest are holes. */
static void fill_data_disk(struct machine *machine, uint64_t sectors)
{
    for (uint64_t sector = 0; sector < sectors; sector++) {
        if (sector / 100 % 3 == 2)
            continue;
        struct sector content;
        sector_fill(&content, ++machine->stamp);
        medium_write(&machine->media[0], &content, sector, 1);
    }
    medium_flush(&machine->media[0], UINT64_MAX);
}

struct machine *machine_create(const struct scenario *scenario, struct tally *tally)
{
    struct machine *machine = bare_machine(scenario, tally);
    uint64_t data_sectors = scenario->data_bytes / SECTOR_BYTES;
    uint64_t shared_sectors = 0;
    for (unsigned number = 0; number < LOG_DRIVES; number++) {
        uint64_t sectors = bytes_of(scenario, number) / SECTOR_BYTES;
        bool shares = is_on_data_disk(scenario, number);
        medium_blank(&machine->media[1 + number], shares ? 0 : sectors);
        shared_sectors += shares ? sectors : 0;
    }
    medium_blank(&machine->media[0], data_sectors + shared_sectors);
    machine->copies =
        (struct copies){.named = {CACHE_DRIVE, scenario->mirror ? MIRROR_DRIVE : NO_DRIVE},
                        .is_protected = scenario->mirror};
    fill_data_disk(machine, data_sectors);
    history_start(&machine->history, machine->media[0].safe, data_sectors);
    machine->judge = &machine->history;
    machine_run(machine, format_cache);
    machine_lose_power(machine);
    return machine;
}

void machine_destroy(struct machine *machine)
{
    while (machine) {
        struct machine *copy = machine->copy;
        scheduler_destroy(machine->scheduler);
        for (size_t i = 0; i < COUNT_OF(machine->media); i++)
            medium_free(&machine->media[i]);
        for (size_t i = 0; i < MAX_CLIENTS; i++)
            free(machine->clients[i].buffer);
        history_free(&machine->history);
        arena_free(&machine->contents);
        free(machine->found);
        free(machine->image);
        free(machine->claimed);
        free(machine->succession.memory);
        free(machine);
        machine = copy;
    }
}

struct machine *machine_copy(struct machine *machine)
{
    if (!machine->copy)
        machine->copy = bare_machine(&machine->scenario, machine->tally);
    struct machine *copy = machine->copy;
    for (size_t i = 0; i < COUNT_OF(machine->media); i++)
        medium_copy(&copy->media[i], &machine->media[i]);
    arena_rewind(&copy->contents);
    copy->scenario = machine->scenario;
    copy->settings = machine->settings;
    copy->random.state = random_next(&machine->random);
    copy->notebook.notes = machine->notebook.notes;
    copy->copies = machine->copies;
    copy->hardware_id = machine->hardware_id;
    copy->open_flags = 0;
    copy->judge = machine->judge;
    copy->stamp = machine->stamp;
    copy->drained = machine->drained;
    copy->lives = machine->lives;
    copy->depth = machine->depth + 1;
    copy->cut_percent = copy->death_percent = 0;
    return copy;
}

struct engine_setup machine_setup(struct machine *machine)
{
    const struct arrangement *named = &machine->copies.named;
    return (struct engine_setup){
        .env = scheduler_env(machine->scheduler),
        .data = &machine->data.device,
        .cache = (struct device *)machine_drive(machine, named->cache),
        .mirror = (struct device *)machine_drive(machine, named->mirror),
        .settings = machine->settings,
        .notebook = machine->scenario.has_notebook ? &machine->notebook.notebook : NULL};
}

uint64_t machine_now(const struct machine *machine)
{
    return scheduler_now(machine->scheduler);
}

void machine_sleep(struct machine *machine, uint64_t time)
{
    scheduler_sleep_until(machine->scheduler, machine_now(machine) + time);
}

struct thread *machine_thread(struct machine *machine, void (*run)(void *), void *argument)
{
    struct env *env = scheduler_env(machine->scheduler);
    struct thread *thread = env->thread_start(env, "client", run, argument);
    EXPECT(machine, thread);
    machine->allocations++;
    return thread;
}

void machine_join(struct machine *machine, struct thread *thread)
{
    struct env *env = scheduler_env(machine->scheduler);
    env->thread_join(env, thread);
}
