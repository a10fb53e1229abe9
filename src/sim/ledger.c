#include "sim/ledger.h"

#include <stdlib.h>
#include <string.h>

#include "base/units.h"

struct ledger_entry {
    void *memory;
    size_t bytes;
};

static bool make_room(struct ledger *ledger)
{
    if (ledger->totals.live < ledger->capacity)
        return true;
    size_t capacity = 2 * ledger->capacity + 64;
    struct ledger_entry *entries = realloc(ledger->entries, capacity * sizeof *entries);
    if (!entries)
        return false;
    ledger->entries = entries;
    ledger->capacity = capacity;
    return true;
}

void *ledger_allocate(struct ledger *ledger, size_t bytes)
{
    struct allocations *totals = &ledger->totals;
    void *memory = NULL;
    size_t alignment = bytes >= BLOCK_BYTES ? BLOCK_BYTES : _Alignof(max_align_t);
    if (++totals->calls == ledger->failing_call || !make_room(ledger) ||
        posix_memalign(&memory, alignment, bytes ? bytes : 1))
        return NULL;
    ledger->entries[totals->live++] = (struct ledger_entry){memory, bytes};
    totals->live_bytes += bytes;
    totals->peak_bytes = max_u64(totals->peak_bytes, totals->live_bytes);
    return memset(memory, 0, bytes);
}

bool ledger_release(struct ledger *ledger, void *memory)
{
    if (!memory)
        return true;
    for (uint64_t i = ledger->totals.live; i-- > 0;) {
        if (ledger->entries[i].memory == memory) {
            ledger->totals.live_bytes -= ledger->entries[i].bytes;
            ledger->entries[i] = ledger->entries[--ledger->totals.live];
            free(memory);
            return true;
        }
    }
    return false;
}

void ledger_clear(struct ledger *ledger)
{
    for (uint64_t i = 0; i < ledger->totals.live; i++)
        free(ledger->entries[i].memory);
    free(ledger->entries);
    *ledger = (struct ledger){0};
}
