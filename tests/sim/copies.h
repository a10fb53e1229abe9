/* The copies of a machine's log: losing them, bringing them back, and replacing them. */
#ifndef DCD_TESTS_SIM_COPIES_H
#define DCD_TESTS_SIM_COPIES_H

#include "machine.h"

/* Of a running machine: that drive fails from now on, and in later lives. */
void copies_lose(struct machine *machine, unsigned drive);
/* Between lives. */
void copies_bring_back(struct machine *machine);
/* Returns once both copies are whole. */
void copies_await_fill(struct machine *machine);

/* These two do as src/api/replace.c does. NO_DRIVE is for none. */
int copies_replace_cache(struct machine *machine, unsigned drive);
int copies_replace_mirror(struct machine *machine, unsigned drive);

/* For cuts.c. */

/* Perhaps takes a drive from a copy of the machine that has just been cut, or gives one back. */
void copies_tamper(struct machine *copy, const struct machine *machine);
/* Whether the options name all that there is, and it is all current. */
bool copies_are_plain(const struct machine *machine);
/*
 * Starts and verifies, with whichever options are accepted. Gives false if none are, where that is
 * right. Options that are out of date must be refused.
 */
bool copies_boot(struct machine *machine);

#endif
