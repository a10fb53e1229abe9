#include "host/repeats.h"

#include <stdio.h>
#include <string.h>

#include "base/human.h"

#define FIRST_INTERVAL (10 * SECOND)
#define INTERVAL_GROWTH 4
#define LONGEST_INTERVAL (4 * 3600 * SECOND)
/* After so long a silence, the same message is news again. */
#define FORGET_AFTER (3600 * SECOND)

void repeats_add_name(struct repeats *repeats, const char *name)
{
    /* The first is the data disk's. The others may be replaced, so the oldest of those goes. */
    if (repeats->name_count == REPEATS_NAMES)
        memmove(repeats->names[1], repeats->names[2],
                (--repeats->name_count - 1) * DCD_ERROR_BYTES);
    (void)snprintf(repeats->names[repeats->name_count++], DCD_ERROR_BYTES, "%s", name);
}

/* The length of the longest name that `text` begins with, or 0. */
static size_t name_at(const struct repeats *repeats, const char *text)
{
    size_t longest = 0;
    for (unsigned i = 0; i < repeats->name_count; i++) {
        size_t length = strlen(repeats->names[i]);
        if (length > longest && strncmp(text, repeats->names[i], length) == 0 &&
            strchr(" ,.:;)", text[length]))
            longest = length;
    }
    return longest;
}

static bool is_unit(const char *word, size_t length)
{
    static const char *const units[] = {"B",  "KiB", "MiB", "GiB", "TiB", "PiB", "EiB",
                                        "ns", "us",  "ms",  "s",   "min", "h",   "d"};
    while (length > 0 && strchr(",.:;)", word[length - 1]))
        length--;
    for (size_t i = 0; i < COUNT_OF(units); i++)
        if (strlen(units[i]) == length && strncmp(word, units[i], length) == 0)
            return true;
    return false;
}

/* A hash of the words, but for those that begin with a digit, and the units after them. */
static uint64_t kind_of(const struct repeats *repeats, const struct message *message)
{
    uint64_t hash = message->level;
    bool in_number = false;

    for (const char *word = message->text; *(word += strspn(word, " ("));) {
        size_t name = name_at(repeats, word);
        size_t length = name ? name : strcspn(word, " ");
        in_number =
            !name && ((*word >= '0' && *word <= '9') || (in_number && is_unit(word, length)));
        for (size_t i = 0; i < length && !in_number; i++)
            hash = scatter(hash + (unsigned char)word[i]);
        word += length;
    }
    return hash;
}

/* A count is never given up. So with every entry counting, a new kind gets none. */
static struct repeat *entry_for(struct repeats *repeats, uint64_t kind, uint64_t now)
{
    struct repeat *spare = NULL;
    for (struct repeat *entry = repeats->table; entry < repeats->table + REPEATS_KINDS; entry++) {
        if (entry->passed && entry->kind == kind) {
            if (entry->held || now - entry->last_seen < FORGET_AFTER)
                return entry;
            spare = entry;
            break;
        }
        if (!entry->held && (!spare || !entry->passed || entry->last_seen < spare->last_seen))
            spare = entry;
    }
    if (spare)
        *spare = (struct repeat){.kind = kind, .interval = FIRST_INTERVAL};
    return spare;
}

bool repeats_pass(struct repeats *repeats, const struct message *message, uint64_t now)
{
    struct repeat *entry = entry_for(repeats, kind_of(repeats, message), now);
    if (!entry)
        return true;
    entry->last_seen = now;
    if (entry->passed < REPEATS_PASSED) {
        entry->passed++;
        entry->last_told = now;
        return true;
    }
    entry->held++;
    entry->last = *message;
    return false;
}

static uint64_t due_of(const struct repeat *entry)
{
    if (!entry->held)
        return NEVER;
    return min_u64(entry->last_told + entry->interval, entry->last_seen + FORGET_AFTER);
}

uint64_t repeats_due(const struct repeats *repeats)
{
    uint64_t due = NEVER;
    for (size_t i = 0; i < REPEATS_KINDS; i++)
        due = min_u64(due, due_of(&repeats->table[i]));
    return due;
}

bool repeats_sum_up(struct repeats *repeats, uint64_t now, uint64_t horizon,
                    struct message *summary)
{
    struct repeat *oldest = NULL;
    for (struct repeat *entry = repeats->table; entry < repeats->table + REPEATS_KINDS; entry++)
        if (entry->held && due_of(entry) <= horizon &&
            (!oldest || entry->last_seen < oldest->last_seen))
            oldest = entry;
    if (!oldest)
        return false;

    *summary = oldest->last;
    /* A message may tell of a state that has since ended, so a late one gives its age. */
    if (oldest->held > 1 || now - oldest->last_seen >= SECOND)
        (void)snprintf(summary->text, sizeof summary->text,
                       "%s more like this, the last %s ago: %.900s", human_count(oldest->held).text,
                       human_time(now - oldest->last_seen).text, oldest->last.text);
    oldest->held = 0;
    oldest->last_told = now;
    oldest->interval = min_u64(oldest->interval * INTERVAL_GROWTH, LONGEST_INTERVAL);
    return true;
}
