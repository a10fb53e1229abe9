#include "trial.h"

#include <inttypes.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>

#define MOST_TRIALS 64

/* The sanitizers make a cut ten to a hundred times dearer. */
#define SANITIZED_SCALE 0.002
#define SANITIZED_SKIP_PERCENT 95
#define LONG_SCALE 20

static const struct trial *current;
static struct tally total;

static double setting(const char *name, double otherwise)
{
    const char *text = getenv(name);
    if (!text || !*text)
        return otherwise;
    char *end = NULL;
    double value = strtod(text, &end);
    if (*end || !(value >= 0 && value < 1e15)) {
        (void)fprintf(stderr, "%s must be a number from 0 to 1e15, not '%s'\n", name, text);
        exit(EXIT_FAILURE);
    }
    return value;
}

static double usual_scale(void)
{
    if (getenv("DCD_TEST_SANITIZED"))
        return SANITIZED_SCALE;
    return getenv("DCD_TEST_LONG") ? LONG_SCALE : 1;
}

static void scripted_life(struct machine *machine)
{
    machine_boot(machine);
    machine->cut_percent = 100;
    current->script(machine);
    machine_try_cut(machine);
    if (machine->engine)
        machine_stop(machine);
}

static void run_seed(uint64_t seed, struct tally *tally)
{
    struct scenario scenario = current->draw(seed);
    if (current->adjust)
        current->adjust(&scenario);
    struct machine *machine = machine_create(&scenario, tally);
    if (current->story)
        current->story(machine);
    else
        machine_run(machine, scripted_life);
    machine_destroy(machine);
}

static void run_trial(void **state)
{
    current = *state;
    double scale = setting("DCD_SIM_SCALE", usual_scale());
    uint64_t first = (uint64_t)setting("DCD_SEED", 1);
    uint64_t seed = first;
    struct tally tally = total;
    tally.skip_percent = getenv("DCD_TEST_SANITIZED") ? SANITIZED_SKIP_PERCENT : 0;
    do {
        run_seed(seed++, &tally);
    } while (!tally.failed && ((double)(seed - first) < scale * (double)current->seeds ||
                               (double)(tally.cuts - total.cuts) < scale * (double)current->cuts));
    if (tally.failed)
        fail_msg("to see it again: DCD_SEED=%" PRIu64 " DCD_SIM_SCALE=0 DCD_SIM_TRACE=1 PROGRAM %s",
                 seed - 1, current->name);
    print_message("seeds %" PRIu64 " to %" PRIu64 ": %" PRIu64 " cuts, %" PRIu64 " deaths\n", first,
                  seed - 1, tally.cuts - total.cuts, tally.deaths - total.deaths);
    total = tally;
}

int trials_run(const struct trial *trials, size_t count, int argc, char **argv)
{
    /* Each cut frees and allocates an engine. Asking the kernel each time would triple its cost. */
    (void)mallopt(M_MMAP_THRESHOLD, 32 << 20);
    (void)mallopt(M_TRIM_THRESHOLD, 256 << 20);

    struct CMUnitTest tests[MOST_TRIALS];
    if (count > MOST_TRIALS)
        return EXIT_FAILURE;
    for (size_t i = 0; i < count; i++)
        tests[i] = (struct CMUnitTest){
            .name = trials[i].name, .test_func = run_trial, .initial_state = (void *)&trials[i]};
    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    int failures = _cmocka_run_group_tests(argv[0], tests, count, NULL, NULL);
    (void)printf("Result: %" PRIu64 " power cuts (%" PRIu64 " in recovery, %" PRIu64
                 " in a drain, %" PRIu64 " soon after another), %" PRIu64 " kills, %" PRIu64
                 " requests, %" PRIu64 " faults",
                 total.cuts, total.cuts_in_recovery, total.cuts_in_drain, total.repeated_cuts,
                 total.kills, total.requests, total.faults);
    if (total.deaths)
        (void)printf("; %" PRIu64 " deaths of the server (%" PRIu64 " in a takeover), %" PRIu64
                     " hand-overs, %" PRIu64 " requests sent again, %" PRIu64 " refusals, %" PRIu64
                     " cuts after a restart",
                     total.deaths, total.deaths_in_takeover, total.hand_overs, total.resent,
                     total.refusals, total.cuts_after_death);
    if (total.lost_copies || total.cuts_in_replace)
        (void)printf("; %" PRIu64 " copies of the log lost, %" PRIu64 " brought back, %" PRIu64
                     " cuts in a replace, %" PRIu64 " starts refused as out of date",
                     total.lost_copies, total.returned_copies, total.cuts_in_replace,
                     total.stale_refusals);
    (void)putchar('\n');
    return failures ? EXIT_FAILURE : EXIT_SUCCESS;
}
