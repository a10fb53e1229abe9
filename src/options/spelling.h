/* Finds the word that was meant: an option, a value, a command or a flag. */
#ifndef DCD_OPTIONS_SPELLING_H
#define DCD_OPTIONS_SPELLING_H

#include <stdbool.h>
#include <stddef.h>

/* Ignores letter case, and takes '_' and ' ' for '-'. */
bool same_word(const char *a, const char *b);

/* Start with {.typed = word}, and show it every candidate. */
struct suggestion {
    const char *typed;
    const char *nearest; /* NULL while no candidate has been near enough */
    size_t distance;
};

void suggestion_consider(struct suggestion *suggestion, const char *candidate);

#endif
