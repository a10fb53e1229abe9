/* The forms in which a status is shown. Errors stay in `out`. */
#ifndef DCD_CLI_STATUS_FORMS_H
#define DCD_CLI_STATUS_FORMS_H

#include <stdio.h>

#include "base/human.h"
#include "control/status/status.h"

void status_print_for_people(FILE *out, const json_t *status);
/* `socket_path` becomes a label, so that the metrics of several disks can stand side by side. */
void status_print_prometheus(FILE *out, const json_t *status, const char *socket_path);

/* Words that `status` and `top` share. A figure that is not known is "-". */
struct human status_bytes(const json_t *status, const char *key);
struct human status_time(const json_t *status, const char *key);
struct human share_in_words(double part, double whole);
const char *status_activity(const json_t *status);
struct human status_drain_time(const json_t *status);

bool status_has_cache(const json_t *status);

struct phrase {
    char text[2 * sizeof(struct human) + 32];
};

/* Such as "no lag" or "being filled, 3.00 GiB to go". */
struct phrase status_mirror_state(const json_t *status);

#endif
