/* What both ends of the control socket keep to. Each message is a JSON object on one line. */
#ifndef DCD_CONTROL_PROTOCOL_H
#define DCD_CONTROL_PROTOCOL_H

#include <jansson.h>

#define CONTROL_REQUEST_BYTES 4096 /* with the newline */
#define CONTROL_REPLY_BYTES 65536  /* of one line */
#define CONTROL_MOST_CLIENTS 32
#define CONTROL_MOST_DRAINS 8
#define CONTROL_MOST_CHANGES 32
#define CONTROL_MOST_RANGES 100    /* that a failed drain names */
#define CONTROL_PATIENCE_SECONDS 5 /* for a client to send its request, or to take its reply */

/* Enough digits for any time, and too few to show binary fractions. */
#define CONTROL_JSON_DIGITS JSON_REAL_PRECISION(12)

#endif
