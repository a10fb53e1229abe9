/* What the plugin tells people and the service manager. */
#ifndef DCD_PLUGIN_REPORT_H
#define DCD_PLUGIN_REPORT_H

#include <stdbool.h>

#include "dcd.h"

/* Sends the library's messages, progress and damage reports here. */
void report_attach(struct dcd_options *options);
void report_message(enum dcd_log_level level, const char *message);

/* After the fork. A daemon has lost its standard error, so messages then go to syslog. */
void report_forked(void);
/* The drain at exit begins. From here on, a stuck log holds up nothing. */
void report_stopping(void);
/* Delivers the last messages. Gives false if a thread is left stuck in the log. */
bool report_stopped(void);
/* Formatting or draining has ended. */
void report_job_ended(void);

#endif
