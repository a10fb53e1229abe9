/* Changing the options of a running disk. */
#ifndef DCD_CONTROL_CHANGE_H
#define DCD_CONTROL_CHANGE_H

#include "engine/engine.h"
#include "options/options.h"

/* Applies all of the changes or none. Any thread may call it, and it waits for no device. */
int change_running_disk(struct engine *engine, const struct option_change *changes, size_t count,
                        struct dcd_error *error);

#endif
