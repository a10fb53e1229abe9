/* Checks the index against itself, the slow way. Both give NULL, or the rule that is broken. */
#ifndef DCD_TESTS_SIM_AUDIT_H
#define DCD_TESTS_SIM_AUDIT_H

#include <stdint.h>

struct engine;
struct index;

const char *index_audit(struct index *index, uint64_t tail, uint64_t head);
const char *engine_audit(struct engine *engine);

#endif
