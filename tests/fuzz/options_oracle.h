/* What must hold of any options that were accepted, however they arrived. */
#ifndef DCD_TESTS_FUZZ_OPTIONS_ORACLE_H
#define DCD_TESTS_FUZZ_OPTIONS_ORACLE_H

#include "options/options.h"

/* Aborts unless every value, printed and set again, comes back the same. */
void require_round_trip(const struct dcd_options *options);

#endif
