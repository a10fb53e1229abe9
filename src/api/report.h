/* What a server tells people and the service manager. */
#ifndef DCD_API_REPORT_H
#define DCD_API_REPORT_H

#include "dcd.h"

/* Sends progress and damage reports here, and takes the log from `options`. */
void report_attach(struct dcd_options *options);
void report_message(enum dcd_log_level level, const char *message);

/* After the fork. A daemon has lost its standard error, so progress then goes to the log. */
void report_forked(void);
/* The drain at exit begins. From here on, a stuck log holds up nothing. */
void report_stopping(void);
/* Delivers the last messages. */
void report_stopped(void);
/* Formatting or draining has ended. */
void report_job_ended(void);

#endif
