/* Config files: an option on each line. docs/options.md has the forms that are understood. */
#ifndef DCD_OPTIONS_CONFIG_H
#define DCD_OPTIONS_CONFIG_H

#include "base/text.h"
#include "options/options.h"

#define CONFIG_MAX_LINES 10000

/*
 * Sets the options that were not set directly. Relative paths start from `folder`, or from the
 * working directory if that is NULL. A failure may leave some of them set.
 */
int config_read(struct dcd_options *options, struct text_reader *reader, const char *folder,
                struct dcd_error *error);

#endif
