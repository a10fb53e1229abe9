/* Changing the options of a running disk. */
#ifndef DCD_CONTROL_CHANGE_H
#define DCD_CONTROL_CHANGE_H

#include "engine/engine.h"
#include "options/options.h"

/*
 * Applies all of the changes or none. Any thread may call it, and it waits for no device. With
 * `folder`, a handover's, they are also kept there for later servers.
 */
int change_running_disk(struct engine *engine, const char *folder,
                        const struct option_change *changes, size_t count, struct dcd_error *error);
/* Applies what earlier servers have kept. */
int change_again(const char *folder, struct settings *settings, struct dcd_error *error);

#endif
