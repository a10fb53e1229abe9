/* Runs a simulated test under many seeds, for cmocka. */
#ifndef DCD_TESTS_SIM_TRIAL_H
#define DCD_TESTS_SIM_TRIAL_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "machine.h"

struct trial {
    const char *name;
    struct scenario (*draw)(uint64_t seed);
    void (*adjust)(struct scenario *scenario); /* optional */
    /* Either one life with a cut at every I/O, between a boot and a stop; or all the lives. */
    script_fn *script, *story;
    /* It goes on until it has had this many seeds and this many cuts. */
    uint64_t seeds, cuts;
};

/* Trials of scenario_plain, named after their function. */
#define SCRIPT(function, adjust, count)                                                            \
    {                                                                                              \
#function, scenario_plain, adjust, function, NULL, count, 0                                \
    }
#define STORY(function, adjust, count)                                                             \
    {                                                                                              \
#function, scenario_plain, adjust, NULL, function, count, 0                                \
    }

/*
 * $DCD_SEED is the first seed, and $DCD_SIM_SCALE multiplies the work; with 0, each trial has one
 * seed. An argument picks trials by name, with * and ?. $DCD_SIM_TRACE prints every event.
 */
int trials_run(const struct trial *trials, size_t count, int argc, char **argv);

#endif
