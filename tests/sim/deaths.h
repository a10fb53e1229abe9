/*
 * The death of a supervised server. The handover, the disks' write caches and the history stay, so
 * the next life is a successor's, and owes every write that was answered.
 */
#ifndef DCD_TESTS_SIM_DEATHS_H
#define DCD_TESTS_SIM_DEATHS_H

#include "machine.h"

/* Between lives: the next is a successor's, if the last server was not refused. */
void machine_lose_server(struct machine *machine);
/* Begins a life. Tries as a supervisor does, and judges the outcome. False if it was refused. */
bool machine_take_over(struct machine *machine);
/* Ends a life as `dcdctl restart` does. */
void machine_hand_over(struct machine *machine);

/* Runs the script as the successor's life, on a copy whose server has died at this moment. */
void machine_try_successor(struct machine *machine, script_fn *script);
/* The same with a life that is drawn at random. */
void machine_try_death(struct machine *machine);
/* One of the next few accesses of some kind to some device fails. */
void machine_plan_fault(struct machine *machine, uint64_t within);
/* The block of the handover that holds this position of the log. */
uint8_t *machine_buffered(const struct machine *machine, uint64_t position);

/* For the machine itself. */

void succession_begin(struct machine *machine);
/* Like scheduler_run, but each lock and unlock is a moment of risk. */
enum run_end run_mortally(struct machine *machine, void (*first)(void *), void *argument);
void machine_at_mortal_risk(struct machine *machine);

#endif
