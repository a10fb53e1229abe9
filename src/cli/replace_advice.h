/* What must change in a disk's options once it has another cache or mirror. */
#ifndef DCD_CLI_REPLACE_ADVICE_H
#define DCD_CLI_REPLACE_ADVICE_H

#include "options/options.h"

/* `disk` is whatever target_find takes. `role` is the one that `newcomer` has changed. */
void replace_advise(const char *disk, const struct dcd_options *newcomer, enum role role);

#endif
