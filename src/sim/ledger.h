/* Memory that is counted, can be made to run out, and can be taken back all at once. */
#ifndef DCD_SIM_LEDGER_H
#define DCD_SIM_LEDGER_H

#include "sim/sim.h"

/* All zero is an empty ledger. */
struct ledger {
    struct allocations totals;
    uint64_t failing_call; /* the value of `totals.calls` that fails, or 0 */
    struct ledger_entry *entries;
    size_t capacity;
};

/* As `allocate` of struct env. */
void *ledger_allocate(struct ledger *ledger, size_t bytes);
/* Gives false if the memory is not in the ledger. Takes NULL. */
bool ledger_release(struct ledger *ledger, void *memory);
/* Frees everything, and leaves the ledger empty. */
void ledger_clear(struct ledger *ledger);

#endif
