/* A disk's state as JSON. docs/monitoring.md lists the keys. */
#ifndef DCD_CONTROL_STATUS_H
#define DCD_CONTROL_STATUS_H

#include <jansson.h>

#include "engine/engine.h"

/* Gives NULL if memory runs out. `stopping` says that the drain at exit has begun. */
json_t *status_to_json(const struct engine_status *status, bool stopping);
/* The same for a running engine, as text that the caller frees with free(). */
int status_text(struct engine *engine, char **json);

#endif
