/* The plugin's side of attach/terms.h, for a server that has a `handover`. */
#ifndef DCD_PLUGIN_SUPERVISED_H
#define DCD_PLUGIN_SUPERVISED_H

#include <stdbool.h>

/* Call once nbdkit has set its own handlers. */
void supervised_take_signals(const char *folder);
/* Whether the stop is for a successor. */
bool supervised_hands_over(void);
/* Ends the process if this result of dcd_open is one that no later server could better. */
void supervised_refuse(int result);

#endif
