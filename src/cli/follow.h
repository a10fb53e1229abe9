/* Following a request that takes a while: a drain, a replace, a grow or a scrub. */
#ifndef DCD_CLI_FOLLOW_H
#define DCD_CLI_FOLLOW_H

#include "cli/call.h"

/*
 * Both take over `request`, catch signals, and show progress under `label` until the server names a
 * stage. The caller frees the last reply, which may be a refusal.
 */

/* A signal gives -EINTR. */
int follow_drain(const char *disk, json_t *request, const char *label, json_t **last,
                 struct dcd_error *error);
/* A signal calls the job off, and gives -EINTR only if no last reply says how far it got. */
int follow_job(const char *disk, json_t *request, const char *label, json_t **last,
               struct dcd_error *error);

/* Prints the ranges of the data disk that a last reply names. */
void follow_list_ranges(const json_t *last);

#endif
