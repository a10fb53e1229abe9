/* Steps that scripted tests share. They act as the machine's first client. */
#ifndef DCD_TESTS_SIM_STEPS_H
#define DCD_TESTS_SIM_STEPS_H

#include "client.h"

/*
 * Places on the data disk of scenario_plain, each with 120 KiB that the fingerprint does not watch.
 * A write to a watched sector brings flushes of its own, which would hide a missing one.
 */
#define HERE (256 * KIB)
#define THERE (384 * KIB)
#define ELSEWHERE (640 * KIB)

/* Writes `count` blocks, each apart from the last, and flushes. Gives the first error. */
int write_scattered(struct machine *machine, uint64_t offset, unsigned count);
/* Rewrites a few blocks ELSEWHERE, without cuts, until the log has grown by about this much. */
void churn(struct machine *machine, uint64_t bytes);
/* The same, with cuts, for a little more than a lap. */
void lap_the_log(struct machine *machine);
/* Moves the head on, so that what was last written is no longer in RAM nor yet at the tail. */
void leave_the_buffer(struct machine *machine);
/* Reads a range often enough for the read cache to take it. */
void warm_up(struct machine *machine, uint64_t offset, uint64_t bytes);
/* Tries many cuts of this one moment. */
void cut_often(struct machine *machine);
/* From now on its writes fail, or its flushes. */
void break_cache(struct machine *machine, bool readable);
/* The same after a random load, so that it may be clean or dirty. Requests may then fail. */
void use_and_break_cache(struct machine *machine);

/* A whole life: the engine must refuse to open, and write nothing. */
void expect_refusal(struct machine *machine);

/* The ranges that the engine has named as being in trouble. */
struct damage_list {
    bool named[2 * MIB / SECTOR_BYTES];
    uint64_t sectors, nameless;
};

struct observer damage_observer(struct damage_list *list);

#endif
