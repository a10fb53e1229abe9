#include "options/options.h"

#include <string.h>

#include "base/units.h"

#define LONGEST_WORD 40

/* Not tolower, whose answer depends on the host program's locale. */
static int fold(char letter)
{
    if (letter == '_' || letter == ' ')
        return '-';
    return letter >= 'A' && letter <= 'Z' ? letter - 'A' + 'a' : letter;
}

static size_t common_prefix(const char *a, const char *b)
{
    size_t length = 0;
    while (a[length] && fold(a[length]) == fold(b[length]))
        length++;
    return length;
}

bool same_word(const char *a, const char *b)
{
    size_t length = common_prefix(a, b);
    return !a[length] && !b[length];
}

/* Counts the letters inserted, dropped, replaced or swapped with a neighbour. */
static size_t edit_distance(const char *a, size_t a_length, const char *b, size_t b_length)
{
    size_t cost[LONGEST_WORD + 1][LONGEST_WORD + 1];
    for (size_t i = 0; i <= a_length; i++) {
        for (size_t j = 0; j <= b_length; j++) {
            if (i == 0 || j == 0) {
                cost[i][j] = i + j;
                continue;
            }
            size_t best = cost[i - 1][j - 1] + (fold(a[i - 1]) != fold(b[j - 1]));
            best = min_u64(best, min_u64(cost[i - 1][j], cost[i][j - 1]) + 1);
            if (i > 1 && j > 1 && fold(a[i - 1]) == fold(b[j - 2]) &&
                fold(a[i - 2]) == fold(b[j - 1]))
                best = min_u64(best, cost[i - 2][j - 2] + 1);
            cost[i][j] = best;
        }
    }
    return cost[a_length][b_length];
}

void suggestion_consider(struct suggestion *suggestion, const char *candidate)
{
    const char *typed = suggestion->typed;
    size_t typed_length = strlen(typed);
    size_t length = strlen(candidate);
    if (typed_length > LONGEST_WORD || length > LONGEST_WORD)
        return;
    size_t distance = edit_distance(typed, typed_length, candidate, length);
    bool misspelt = 3 * distance <= max_u64(typed_length, length);
    bool shortened = typed_length >= 3 && strcasestr(candidate, typed);
    bool lengthened = length >= 4 && common_prefix(typed, candidate) == length;
    if (!misspelt && !shortened && !lengthened)
        return;
    if (!misspelt)
        distance += LONGEST_WORD; /* any slip of the fingers is likelier */
    if (!suggestion->nearest || distance < suggestion->distance) {
        suggestion->nearest = candidate;
        suggestion->distance = distance;
    }
}
