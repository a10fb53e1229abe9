/* A disk's state as JSON. docs/monitoring.md lists the keys. */
#ifndef DCD_CONTROL_STATUS_H
#define DCD_CONTROL_STATUS_H

#include <jansson.h>

#include "engine/engine.h"

/* These give NULL if memory runs out. `stopping` says that the drain at exit has begun. */
json_t *status_to_json(const struct engine_status *status, bool stopping);
json_t *settings_to_json(const struct settings *settings);
/* Paths and messages need not be UTF-8. Where they are not, '?' stands for all but ASCII. */
json_t *text_to_json(const char *text);

/* The status of a running engine, as text that the caller frees with free(). */
int status_text(struct engine *engine, char **json);

/* Reading a status. A key is a path, such as "latency.read.count". What is missing is 0 or "". */
json_t *status_find(const json_t *status, const char *key);
double status_number(const json_t *status, const char *key);
uint64_t status_count(const json_t *status, const char *key);
const char *status_string(const json_t *status, const char *key);
bool status_flag(const json_t *status, const char *key);

/* What can be wrong with a disk, under names that do not change. Gives NULL past the last. */
const char *status_problem_name(size_t index);

#endif
